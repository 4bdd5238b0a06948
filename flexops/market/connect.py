"""The line to a site's market or to the sandbox. It is opened only when there is something to say."""

import os
from collections.abc import Callable
from pathlib import Path

from flexops.core.errors import InputError
from flexops.core.time import Clock
from flexops.market.json_api import JsonClient
from flexops.market.nordic.client import NordicClient
from flexops.market.nordic.exchange import Exchange
from flexops.market.transport import Transport
from flexops.market.uftp import require_extra
from flexops.net.tokens import checked_token
from flexops.site.markets import JsonMarket, NordicMarket, UftpMarket
from flexops.site.schema import Site

SANDBOX_VARIABLE = "FLEXOPS_SANDBOX_URL"
REHEARSAL_SANDBOX_VARIABLE = "FLEXOPS_REHEARSAL_SANDBOX_URL"
"""A sandbox of their own, so that rehearsals never replace the books of a live run."""
_SANDBOX_TOKEN_VARIABLE = "FLEXOPS_SANDBOX_TOKEN"

PasswordOf = Callable[[str], str | None]
"""From the name of an Airflow connection."""


def to_market(site: Site, state: Path, clock: Clock, password_of: PasswordOf | None) -> Transport:
    """A site that names none trades with the sandbox."""
    connected_kw = sum(member.contracted_kw for member in site.members)
    match market := site.market:
        case NordicMarket():
            exchange = Exchange(site.folder / market.folder)
            return NordicClient(market, exchange, site.zone, clock.now, site.bid_gate)
        case UftpMarket():
            require_extra()
            from flexops.market.uftp.client import UftpClient
            from flexops.market.uftp.wire import DsoConnection

            return UftpClient(DsoConnection.to(market), state, clock.now)
        case JsonMarket():
            token = _token(site, market, password_of)
            return JsonClient(market.url, token, market.timeout_seconds, connected_kw=connected_kw)
    return JsonClient(*_sandbox(site, SANDBOX_VARIABLE), connected_kw=connected_kw)


def to_rehearsal_sandbox(site: Site, clock: Clock) -> Transport:
    variable = REHEARSAL_SANDBOX_VARIABLE if REHEARSAL_SANDBOX_VARIABLE in os.environ else SANDBOX_VARIABLE
    return JsonClient(*_sandbox(site, variable), sandbox_time=clock.now)


def _token(site: Site, market: JsonMarket, password_of: PasswordOf | None) -> str:
    if not (market.connection and password_of):
        need = f"{site.file}: market needs a token for {market.url}"
        return checked_token(_variable(market.token_env, need), market.token_env)
    if not (password := password_of(market.connection)):
        raise InputError(
            f"{site.file}: market.connection is {market.connection}, but Airflow has no connection of "
            "that name with a password. Add it under Admin, Connections, with the token as its password."
        )
    return password


def _sandbox(site: Site, variable: str) -> tuple[str, str]:
    """Its address and its token."""
    need = f"{site.file}: this run sends to the sandbox, which `flexops sandbox` starts"
    url, token = _variable(variable, need), _variable(_SANDBOX_TOKEN_VARIABLE, need)
    try:
        url = JsonMarket(url=url).url
    except ValueError:
        raise InputError(f"{variable} must be a plain address, like http://127.0.0.1:8081.") from None
    return url, checked_token(token, _SANDBOX_TOKEN_VARIABLE)


def _variable(name: str, need: str) -> str:
    if not (value := os.environ.get(name, "").strip()):
        raise InputError(f"{need}, but {name} is not set. Set it in the environment.")
    return value
