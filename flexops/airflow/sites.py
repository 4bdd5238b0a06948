"""Finding the sites in a folder, and naming their DAGs."""

import hashlib
import os
import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

from flexops.core.errors import InputError
from flexops.core.text import decode, read_bytes
from flexops.site.file import MAX_BYTES, SITE_FILE, load_site
from flexops.site.logins import misdirected_login, words_of_rivals
from flexops.site.schema import Site


@dataclass(frozen=True)
class Broken:
    folder: Path
    error: str


def site_folders(root: Path) -> list[Path]:
    """The folder itself if it is a site, or else each site directly inside it."""
    if (root / SITE_FILE).exists():
        return [root]
    return sorted(file.parent for file in root.glob(f"[!.]*/{SITE_FILE}"))


def discover(root: Path) -> tuple[list[Site], list[Broken]]:
    """Every site that can run, and why each of the others cannot."""
    found, broken = _load(site_folders(root))
    causes = [(site, misdirected_login(site, found)) for site in found]
    broken += [Broken(site.folder, f"{site.file}: {cause}") for site, cause in causes if cause]
    return [site for site, cause in causes if not cause], broken


def login_warnings(site: Site) -> list[str]:
    """The rule of `discover` for one site. Of those beside it, only the ones that could matter are loaded."""
    if words := words_of_rivals(site):
        folders = site_folders(Path(os.path.normpath(site.folder.absolute())).parent)
        if cause := misdirected_login(site, _load([one for one in folders if _mentions(one, words)])[0]):
            return [f"{site.file} will not run in one Airflow with the sites beside it. {cause}"]
    return []


def owner_of(root: Path, dag: str) -> Site | None:
    """The site that a DAG belongs to. The others are loaded only if their files mention its name."""
    job, _, name = dag.partition(".")
    folders = site_folders(root)
    # A name that had to be simplified is in no file.
    likely = [folder for folder in folders if _mentions(folder, [name])] or folders
    return next((one for one in _load(likely)[0] if dag_id(job, one.name) == dag), None)


def _mentions(folder: Path, words: Iterable[str]) -> bool:
    try:
        text = decode(read_bytes(folder / SITE_FILE, MAX_BYTES), SITE_FILE)
    except (OSError, InputError):
        return False
    return any(word in text for word in words)


def _load(folders: list[Path]) -> tuple[list[Site], list[Broken]]:
    by_name: dict[str, list[Site]] = defaultdict(list)
    broken = []
    for folder in folders:
        try:
            site = load_site(folder)
        except InputError as error:
            broken.append(Broken(folder, str(error)))
        except Exception as error:  # Whatever one file does, the other sites must still be sold.
            broken.append(Broken(folder, f"{folder / SITE_FILE}: {error!r}"))
        else:
            by_name[site.name].append(site)

    found = []
    for name, namesakes in by_name.items():
        for one in namesakes:
            # Namesakes would replace each other's offers. A copy must not stop the original, though.
            if len(namesakes) == 1 or one.folder.name == name:
                found.append(one)
            else:
                other = next(each.folder for each in namesakes if each is not one)
                cause = f"name is {name}, as it is in {other / SITE_FILE}. Give each site its own."
                broken.append(Broken(one.folder, f"{one.folder / SITE_FILE}: {cause}"))
    return found, broken


def dag_id(job: str, name: str) -> str:
    """`day_ahead.four-homes`. A name that Airflow would refuse is simplified, and a hash keeps it unique."""
    if re.fullmatch(r"[A-Za-z0-9_-]{1,80}", name):
        return f"{job}.{name}"
    plain = unicodedata.normalize("NFKD", name).encode("ascii", "ignore").decode()
    slug = "-".join(re.findall(r"[A-Za-z0-9]+", plain))[:60] or "site"
    return f"{job}.{slug}.{hashlib.sha256(name.encode(errors='replace')).hexdigest()[:10]}"
