"""An Airflow home: its secrets, its database, and the environment that every component runs in."""

import base64
import json
import os
import secrets
import shutil
import sys
from collections.abc import Mapping
from contextlib import AbstractContextManager
from dataclasses import dataclass
from pathlib import Path

from flexops.airflow.settings import OUT_VARIABLE, SITES_VARIABLE
from flexops.core.bundle import bundled
from flexops.core.errors import FlexopsError, InputError
from flexops.store.address import absolute
from flexops.store.locks import locked

LOOPBACK = "127.0.0.1"
USER = "admin"
AIRFLOW = (sys.executable, "-m", "airflow")


@dataclass(frozen=True)
class Home:
    folder: Path
    """Absolute, since Airflow's processes change directory."""

    def claimed(self) -> AbstractContextManager[object]:
        """Make the folder if need be, and keep any second flexops out of it."""
        try:
            self.folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        except OSError as error:
            raise InputError(
                f"{self.folder}: {error.strerror}. Choose a folder that you may write to."
            ) from None
        busy = FlexopsError(f"{self.folder} is in use by another flexops. Stop that one first.")
        return locked(self.folder / "lock", busy, seconds=0)

    def empty(self) -> None:
        """Remove all but the lock from a claimed scratch home."""
        for entry in self.folder.iterdir():
            if entry.is_dir() and not entry.is_symlink():
                shutil.rmtree(entry)
            elif entry.name != "lock":
                entry.unlink()

    def configure(self, sites: Path, out: str | Path, variables: Mapping[str, str]) -> None:
        """Generate the secrets if there are none yet, and remember what this home serves."""
        self._private.mkdir(mode=0o700, exist_ok=True)
        (self._private / ".gitignore").write_text("*\n")
        if not self._keys.exists():
            _write_private(self._keys, _new_keys())
        if not self._passwords.exists():
            self.set_password(secrets.token_urlsafe(12))
        served = {SITES_VARIABLE: str(sites.resolve()), OUT_VARIABLE: absolute(out)}
        _write_private(self._settings, served | dict(variables))

    @property
    def is_configured(self) -> bool:
        return self._settings.exists()

    def environment(self, inherited: Mapping[str, str] = os.environ) -> dict[str, str]:
        if not self.is_configured:
            raise InputError(f"{self.folder} is no flexops home yet. Run `flexops up` first, or give --home.")
        no_proxy = ",".join(filter(None, [inherited.get("no_proxy") or inherited.get("NO_PROXY"), LOOPBACK]))
        return {
            **json.loads(self._keys.read_text()),
            **inherited,
            **json.loads(self._settings.read_text()),
            **self.paths,
            "no_proxy": no_proxy,
            "NO_PROXY": no_proxy,
        }

    @property
    def paths(self) -> dict[str, str]:
        """The variables by which Airflow finds this home, and the files that flexops ships."""
        return {
            "AIRFLOW_HOME": str(self.folder),
            "AIRFLOW_CONFIG": str(bundled("airflow.cfg")),
            "AIRFLOW__CORE__DAGS_FOLDER": str(bundled("dags")),
            "AIRFLOW__CORE__PLUGINS_FOLDER": str(bundled("plugins")),
            "AIRFLOW__CORE__SIMPLE_AUTH_MANAGER_PASSWORDS_FILE": str(self._passwords),
        }

    def set_password(self, password: str) -> None:
        self._private.mkdir(mode=0o700, parents=True, exist_ok=True)
        _write_private(self._passwords, {USER: password})

    @property
    def password(self) -> str:
        return str(json.loads(self._passwords.read_text())[USER])

    def log(self, name: str) -> Path:
        (self.folder / "logs").mkdir(exist_ok=True)
        return self.folder / "logs" / f"{name}.log"

    @property
    def _private(self) -> Path:
        return self.folder / "private"

    @property
    def _keys(self) -> Path:
        return self._private / "keys.json"

    @property
    def _passwords(self) -> Path:
        return self._private / "passwords.json"

    @property
    def _settings(self) -> Path:
        return self._private / "settings.json"


def _new_keys() -> dict[str, str]:
    return {
        "AIRFLOW__API_AUTH__JWT_SECRET": secrets.token_urlsafe(64),
        "AIRFLOW__API__SECRET_KEY": secrets.token_urlsafe(32),
        "AIRFLOW__CORE__FERNET_KEY": base64.urlsafe_b64encode(secrets.token_bytes(32)).decode(),
    }


def _write_private(file: Path, content: Mapping[str, str]) -> None:
    """Whole or not at all, and never readable by others, even for a moment."""
    draft = file.with_suffix(".draft")
    draft.touch(mode=0o600)
    draft.write_text(json.dumps(content, indent=2))
    draft.replace(file)
