"""The link to homes that each connect to one MQTT broker."""

import json
import os
import ssl
import sys
from collections.abc import Collection, Mapping
from datetime import UTC, datetime
from threading import Event
from typing import Any
from urllib.parse import quote

from paho.mqtt.client import Client, MQTTMessage
from paho.mqtt.enums import CallbackAPIVersion
from paho.mqtt.reasoncodes import ReasonCode

from flexops.core.errors import FlexopsError, InputError
from flexops.core.signals import Command, Reading
from flexops.model.problem import Owner
from flexops.plant import messages
from flexops.plant.link import Claim, Lease, Link
from flexops.site.control import Mqtt
from flexops.site.schema import Site

_FIRST_WAIT_SECONDS = 5
_LONGEST_PAUSE_SECONDS = 8


def new_client(settings: Mqtt, keep_alive_seconds: int) -> Client:
    """It connects once its loop starts, and again whenever it must."""
    client = Client(CallbackAPIVersion.VERSION2)
    user, password = (os.environ.get(name) or None for name in (settings.username_env, settings.password_env))
    if password and not user:
        raise InputError(f"{settings.password_env} is set, but {settings.username_env} is not. Set both.")
    if user:
        client.username_pw_set(user, password)
    if settings.uses_tls:
        try:
            client.tls_set_context(
                ssl.create_default_context(cafile=os.environ.get(settings.ca_file_env) or None)
            )
        except OSError as error:
            cause = "it holds no certificate in PEM" if isinstance(error, ssl.SSLError) else error.strerror
            raise InputError(f"The file that {settings.ca_file_env} names cannot be used: {cause}.") from None
    client.reconnect_delay_set(1, _LONGEST_PAUSE_SECONDS)
    port = settings.port or (8883 if settings.uses_tls else 1883)
    client.connect_async(settings.host, port, keep_alive_seconds)
    return client


class MqttLink(Link):
    """Commands go at most once and are never retained, so that none arrives late. A lost one is repeated."""

    def __init__(self, settings: Mqtt, site: Site) -> None:
        self._connected = {one.owner: one for one in site.connected}
        self._topics = {owner: one.device.topic for owner, one in self._connected.items()}
        self._claim_topic = f"flexops/{quote(site.name, safe='')}/controller"
        self._latest: dict[str, tuple[bytes, datetime | None]] = {}
        self._asked_for: list[str] = []
        self._refused_topics: set[str] = set()
        self._settings, self._answered = settings, Event()
        self._problem: str | None = "has not answered"

        self._client = client = new_client(settings, max(site.control.expiry_seconds // 2, 5))
        client.on_connect, client.on_connect_fail = self._on_connect, self._on_connect_fail
        client.on_subscribe, client.on_disconnect = self._on_subscribe, self._on_disconnect
        client.on_message = self._on_message
        client.loop_start()
        self._answered.wait(_FIRST_WAIT_SECONDS)

    def read(self, now: datetime) -> Mapping[Owner, Reading]:
        self._require_connection()
        readings = {}
        for owner, one in self._connected.items():
            if (topic := f"{self._topics[owner]}/state") in self._refused_topics:
                readings[owner] = Reading(fault=self._refusal(topic))
            elif latest := self._latest.get(topic):
                readings[owner] = messages.reading_in(latest[0], one, latest[1])
            else:
                readings[owner] = Reading(fault=f"Nothing has come on {topic}.")
        return readings

    def write(self, commands: Mapping[Owner, Command], renewed: Collection[Owner], lease: Lease) -> None:
        self._require_connection()
        term = messages.lease_fields(lease)
        for owner, command in commands.items():
            self._send(f"{self._topics[owner]}/command", messages.command_fields(command) | term)
        for owner in renewed:
            self._send(f"{self._topics[owner]}/lease", term)

    def claim(self, claim: Claim) -> None:
        self._require_connection()
        if self._claim_topic in self._refused_topics:
            raise FlexopsError(self._refusal(self._claim_topic))
        self._send(self._claim_topic, messages.claim_fields(claim), retain=True)

    @property
    def claimed(self) -> Claim | None:
        latest = self._latest.get(self._claim_topic)
        return messages.claim_in(messages.decoded(latest[0])) if latest else None

    def close(self) -> None:
        self._client.disconnect()
        self._client.loop_stop()

    def _send(self, topic: str, fields: Mapping[str, Any], retain: bool = False) -> None:
        self._client.publish(topic, json.dumps(fields), retain=retain)

    def _refusal(self, topic: str) -> str:
        user = f"the user in {self._settings.username_env}"
        return f"The broker refuses a subscription to {topic}. Let {user} read it, and restart flexops."

    def _require_connection(self) -> None:
        if problem := self._problem:
            raise FlexopsError(f"The broker at {self._client.host}:{self._client.port} {problem}.")

    def _on_connect(self, client: Client, _: Any, flags: Any, reason: ReasonCode, properties: Any) -> None:
        if reason.is_failure:
            names = f"{self._settings.username_env} and {self._settings.password_env}"
            self._fail(f"refuses the connection ({str(reason).lower()}). Check {names}")
        else:
            self._problem = "has not answered"
            self._refused_topics = set()
            # By itself and first, so that a retained claim has come before anything is read.
            self._subscribe([self._claim_topic])

    def _subscribe(self, topics: list[str]) -> None:
        self._asked_for = topics
        self._client.subscribe([(topic, 0) for topic in topics])

    def _on_subscribe(
        self, client: Client, _: Any, mid: int, reasons: list[ReasonCode], properties: Any
    ) -> None:
        answers = zip(self._asked_for, reasons, strict=False)
        self._refused_topics |= {topic for topic, reason in answers if reason.is_failure}
        if self._asked_for == [self._claim_topic]:
            self._subscribe([f"{topic}/state" for topic in self._topics.values()])
        else:
            self._problem = None
            self._answered.set()

    def _on_connect_fail(self, client: Client, _: Any) -> None:
        # paho calls this while it handles the failure, and passes it in no other way.
        error = sys.exception()
        if isinstance(error, ssl.SSLCertVerificationError):
            self._fail(
                f"is not trusted ({error.verify_message.rstrip('.')}). Check {self._settings.ca_file_env}"
            )
        elif isinstance(error, ssl.SSLError | ConnectionResetError) and self._settings.uses_tls:
            self._fail("does not speak TLS. Check its port, or set tls: false")
        else:
            self._fail("cannot be reached. Check that it is up")

    def _on_disconnect(self, client: Client, _: Any, flags: Any, reason: ReasonCode, properties: Any) -> None:
        if not (self._problem or "").startswith("refuses"):
            self._fail("has closed the connection. Check that it is up, and whether its port needs tls")

    def _on_message(self, client: Client, _: Any, message: MQTTMessage) -> None:
        received = None if message.retain else datetime.now(UTC)
        # What the broker kept is no news to one who heard it live.
        if received or message.topic == self._claim_topic or message.topic not in self._latest:
            self._latest[message.topic] = bytes(message.payload[: messages.MAX_BYTES + 1]), received

    def _fail(self, problem: str) -> None:
        self._problem = problem
        self._answered.set()
