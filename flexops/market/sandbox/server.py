"""Serving the sandbox from a thread."""

import secrets
import socket
from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass, field
from datetime import time
from pathlib import Path
from threading import Thread

import uvicorn

from flexops.errors import FlexopsError, InputError
from flexops.market.json_api import checked_token
from flexops.market.sandbox.app import create_app
from flexops.market.sandbox.ledger import DEFAULT_GATE, GateOf, Ledger, RulesOf


@dataclass(frozen=True)
class Sandbox:
    url: str
    token: str = field(repr=False)
    ledger: Ledger

    @property
    def environment(self) -> dict[str, str]:
        """The variables by which runs find this sandbox."""
        return {"FLEXOPS_SANDBOX_URL": self.url, "FLEXOPS_SANDBOX_TOKEN": self.token}


@contextmanager
def serve(
    *,
    host: str = "127.0.0.1",
    port: int = 0,
    token: str | None = None,
    gate: time = DEFAULT_GATE,
    gate_of: GateOf | None = None,
    state: Path | None = None,
    rules_of: RulesOf | None = None,
) -> Iterator[Sandbox]:
    """A running sandbox: by default on a free loopback port, with a new token, forgetting all at the end."""
    token = checked_token(token, "The sandbox's token") if token else secrets.token_urlsafe(24)
    with _listen(host, port) as listener, closing(Ledger(state, gate, gate_of, rules_of)) as ledger:
        app = create_app(ledger, token)
        server = uvicorn.Server(
            uvicorn.Config(app, log_config=None, log_level="warning", ws="none", timeout_graceful_shutdown=5)
        )
        url = f"http://{f'[{host}]' if ':' in host else host}:{listener.getsockname()[1]}"
        thread = Thread(target=server.run, args=([listener],), name="sandbox", daemon=True)
        thread.start()
        try:
            while not server.started:
                thread.join(0.01)
                if not thread.is_alive():
                    raise FlexopsError(f"The sandbox did not start at {url}.")
            yield Sandbox(url, token, ledger)
        finally:
            server.should_exit = True
            thread.join()


def _listen(host: str, port: int) -> socket.socket:
    try:
        return socket.create_server((host, port), family=socket.AF_INET6 if ":" in host else socket.AF_INET)
    except OSError as error:
        raise InputError(
            f"The sandbox cannot listen on {host} port {port}: {error.strerror}. Choose another host or port."
        ) from None
