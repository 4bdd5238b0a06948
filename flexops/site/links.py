"""The ways in which the controller reaches a site's devices, as the site file names them."""

from typing import Annotated, ClassVar, Literal

from pydantic import AfterValidator, Field

from flexops.core.fields import Section, Url

_LOOPBACK = ("127.0.0.1", "::1", "localhost")


def _host(host: str) -> str:
    if set(host) & set("/@ ") or host.count(":") == 1 or not host:
        raise ValueError("must be a bare name, like broker.example. The port has a field of its own.")
    return host


class LinkSettings(Section):
    name: ClassVar[str]

    type: str


class HomeAssistant(LinkSettings):
    """A link to one Home Assistant, through its REST API."""

    name: ClassVar[str] = "Home Assistant"

    type: Literal["home_assistant"] = "home_assistant"
    url: Url
    """Such as `http://homeassistant.local:8123`."""
    token_env: str = "FLEXOPS_HOME_ASSISTANT_TOKEN"
    """The environment variable that holds an administrator's long-lived access token."""


class Mqtt(LinkSettings):
    """A link to an MQTT broker, to which each home connects too."""

    name: ClassVar[str] = "MQTT"

    type: Literal["mqtt"] = "mqtt"
    host: Annotated[str, AfterValidator(_host)]
    """The broker's name or address."""
    port: Annotated[int, Field(ge=1, le=65535)] | None = None
    """If left out, 8883 with TLS and 1883 without."""
    tls: bool | None = None
    """If left out, on unless the broker is on this machine."""
    ca_file_env: str = "FLEXOPS_MQTT_CA_FILE"
    """The environment variable that names the certificate to trust. The system's are used if it is unset."""
    username_env: str = "FLEXOPS_MQTT_USERNAME"
    """The environment variable that holds the user's name, if the broker asks for one."""
    password_env: str = "FLEXOPS_MQTT_PASSWORD"
    """The environment variable that holds the password."""

    @property
    def uses_tls(self) -> bool:
        return self.host not in _LOOPBACK if self.tls is None else self.tls


class Http(LinkSettings):
    """A link to a bridge of your own: each cycle reads `control.state`, and posts to `control.webhook`."""

    name: ClassVar[str] = "HTTP"

    type: Literal["http"] = "http"


LINK_TYPES: tuple[type[LinkSettings], ...] = (HomeAssistant, Mqtt, Http)
