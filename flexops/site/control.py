"""The parts of the site file that say how the site is run from hour to hour, and how devices are reached."""

from typing import Annotated, ClassVar, Literal, Self

from pydantic import AfterValidator, Field, model_validator

from flexops.core.fields import FieldError, Positive, Section, Share, Url, by_type

_LOOPBACK = ("127.0.0.1", "::1", "localhost")

CONTROL_STEP_MINUTES = 15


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
    """As in your browser, with its port if it has one, such as `http://192.168.1.20:8123`."""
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


class StateSource(Section):
    """Where the assets' measured state is read."""

    path: str | None = None
    """A file, relative to the site file."""
    url: Url | None = None
    """An HTTP endpoint, instead of `path`."""
    token_env: str | None = None
    """The environment variable that holds the endpoint's bearer token."""
    max_age_minutes: Positive = 30
    """An older reading counts as missing."""

    @model_validator(mode="after")
    def _has_one_origin(self) -> Self:
        if (self.path is None) == (self.url is None):
            raise FieldError("or url is needed, but not both.", "path")
        return self


class Webhook(Section):
    """Where set-points are posted."""

    url: Url
    """Receives each new plan."""
    token_env: str | None = None
    """The environment variable that holds its bearer token."""


class Control(Section):
    """Rescheduling, and the link to the devices."""

    horizon_hours: Annotated[int, Field(ge=1, le=168)] | None = None
    """How far each reschedule looks ahead. If left out, 24 hours, and at least to the end of the day."""
    solve_seconds: Annotated[float, Field(gt=0, le=480)] = 300
    """How long a reschedule may solve for. After that, a coarser plan or the last one is used."""
    state: StateSource | None = None
    """The measured state; the simulator's if left out."""
    webhook: Webhook | None = None
    """Set-points always go to the `dispatch` table, and also here."""
    link: Annotated[LinkSettings, by_type(LINK_TYPES)] | None = None
    """How `flexops control` reaches the devices, by its `type`: `home_assistant`, `mqtt` or `http`."""
    write: bool | None = None
    """Whether devices may be written to. If left out, a link only watches, and a webhook gets its plans."""
    cycle_seconds: Annotated[float, Field(ge=0.2, le=60)] = 10
    """How often the controller reads the devices and runs the tracker."""
    expiry_seconds: Annotated[int, Field(ge=2, le=900)] = 60
    """How long a command holds unless it is renewed."""
    stale_seconds: Positive = 60
    """No device is steered from an older reading."""
    response_seconds: Positive = 60
    """How long a device may take to follow a command, and to show it."""
    plan_expiry_minutes: Annotated[float, Field(gt=60)] = 135
    """An older plan steers nothing, as when Airflow is down."""

    @model_validator(mode="after")
    def _can_be_run(self) -> Self:
        if isinstance(self.link, Http):
            if not self.state or (self.write and not self.webhook):
                missing = "webhook" if self.state else "state"
                raise FieldError("is missing, and a link of type http needs it. Add it.", missing)
        elif self.link and self.state:
            raise FieldError(f"is read through the link of type {self.link.type}. Remove it.", "state")
        if self.write and not (self.link or self.webhook):
            raise FieldError("is true, but there is no link or webhook to write to. Add one.", "write")
        for name in ("expiry_seconds", "stale_seconds", "response_seconds"):
            if (seconds := getattr(self, name)) < 3 * self.cycle_seconds:
                least = f"three cycles, or {3 * self.cycle_seconds:g}"
                raise FieldError(f"is {seconds:g}, but it must be at least {least}. Raise it.", name)
        return self

    @property
    def may_write(self) -> bool:
        return bool(self.webhook and not self.link) if self.write is None else self.write

    @property
    def posts_plans(self) -> bool:
        """To the webhook, unless that takes the controller's commands."""
        return bool(self.webhook) and self.may_write and not isinstance(self.link, Http)


class SimulatorErrors(Section):
    """How the simulated plant differs from the site file. No plan knows of it."""

    efficiency_error: Annotated[float, Field(ge=-0.5, le=0.5)] = 0
    """Added to each efficiency of every battery and car: -0.03 is three points worse."""
    capacity_error: Annotated[float, Field(ge=-0.5, le=0.5)] = 0
    """The share by which they hold more than `capacity_kwh`: -0.05 is 5 % less. No gauge shows it."""
    command_delay_minutes: Annotated[int, Field(ge=0, le=14)] = 0
    """How long the tracker's commands take to act."""
    offline_share: Share = 0
    """The share of the time in which a member's devices rest and give no reading, in spells of 30 minutes."""
    noise_share: Share = 0
    """The standard deviation of load and PV from minute to minute, as a share of the quarter-hour's mean."""
    seed: Annotated[int, Field(ge=0)] = 0
    """Makes the outages and the noise repeatable."""
