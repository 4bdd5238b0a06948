"""Serving the sandbox from a thread."""

import secrets
from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass, field
from datetime import time
from pathlib import Path

from flexops.market.sandbox.app import create_app
from flexops.market.sandbox.buyer import DEFAULT_GATE, Buyer, GateOf, RulesOf
from flexops.net.hosting import hosted
from flexops.net.tokens import checked_token


@dataclass(frozen=True)
class Sandbox:
    url: str
    token: str = field(repr=False)
    buyer: Buyer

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
    with (
        closing(Buyer(state, gate, gate_of, rules_of)) as buyer,
        hosted(create_app(buyer, token), "sandbox", host, port) as url,
    ):
        yield Sandbox(url, token, buyer)
