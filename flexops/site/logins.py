"""Which server gets which secret of the environment, where several sites share one environment."""

import os
from collections.abc import Iterator, Sequence
from typing import NamedTuple
from urllib.parse import urlsplit

from flexops.core.fields import LOOPBACK_HOSTS, Section
from flexops.site.control import HomeAssistant, Mqtt
from flexops.site.markets import JsonMarket, UftpMarket
from flexops.site.schema import Site


class _Login(NamedTuple):
    place: str
    variable: str
    is_named: bool
    server: str


def misdirected_login(site: Site, all_sites: Sequence[Site]) -> str | None:
    """Why the site may not run: a variable that it uses by default holds the secret of another server."""
    for own in _default_logins(site):
        for other, theirs in ((one, login) for one in all_sites for login in _logins(one)):
            if theirs.variable == own.variable and theirs.server not in (own.server, *LOOPBACK_HOSTS):
                return (
                    f"{own.place} is left out, so {own.variable} would be sent to {own.server}, but "
                    f"{other.file} uses it for {theirs.server}. Name each server's own variable."
                )
    return None


def words_of_rivals(site: Site) -> set[str]:
    """A site file with none of these words cannot use a variable that this site uses by default."""
    return {word for own in _default_logins(site) for word in (own.place.split(".")[-2], own.variable)}


def _default_logins(site: Site) -> list[_Login]:
    return [login for login in _logins(site) if not login.is_named and login.server not in LOOPBACK_HOSTS]


def _logins(site: Site) -> Iterator[_Login]:
    """Those whose variable has a default, and whose server has none."""

    def login(place: str, section: Section, field: str, server: str) -> _Login:
        return _Login(f"{place}.{field}", getattr(section, field), field in section.model_fields_set, server)

    match market := site.market:
        # A controller cannot read a connection.
        case JsonMarket() if not market.connection or site.control.link:
            yield login("market", market, "token_env", _server(market.url))
        case UftpMarket(oauth=oauth) if oauth:
            yield login("market.oauth", oauth, "client_secret_env", _server(oauth.token_url))
    match link := site.control.link:
        case HomeAssistant():
            yield login("control.link", link, "token_env", _server(link.url))
        case Mqtt() if os.environ.get(link.password_env):
            yield login("control.link", link, "password_env", link.host)


def _server(url: str) -> str:
    return urlsplit(url).hostname or ""
