"""The `[mqtt]` table of an agent's settings: where the broker is, and which topics the devices use."""

import hashlib
import re
import tomllib
from collections.abc import Callable, Mapping
from importlib.resources import files
from pathlib import Path
from typing import Annotated, Any, Literal, NamedTuple, get_args
from urllib.parse import urlsplit

from pydantic import AfterValidator, Field, field_validator, model_validator

from peerwatt.errors import InputError
from peerwatt.files.stored import Document, validated

PASSWORD_VARIABLE = "PEERWATT_MQTT_PASSWORD"

InputName = Literal[
    "grid_power",
    "import_total",
    "export_total",
    "battery_power",
    "battery_charge",
    "vehicle_power",
    "vehicle_charge",
    "net_total",
]
INPUTS: tuple[InputName, ...] = get_args(InputName)
GRID_INPUTS = ("grid_power", "import_total", "export_total", "net_total")

_PORTS = {"mqtt": 1883, "mqtts": 8883}
_MAX_TOPIC_BYTES = 500
_MAX_LEVEL = 64
_MAX_TERMS = 12
_WHERE_PASSWORDS_GO = f"put the password in a file named by password_file, or in {PASSWORD_VARIABLE}"


def topic_level(name: str) -> str:
    """A member's name as one level of a topic, in the letters that Home Assistant allows in an id.

    Any other byte becomes `_` and two hex digits, so two names never share a level.
    """
    level = re.sub(rb"[^A-Za-z0-9-]", lambda byte: b"_%02x" % byte[0][0], name.encode(errors="replace"))
    if len(level) > _MAX_LEVEL:
        level = b"%s__%s" % (level[:40], hashlib.sha256(level).hexdigest()[:16].encode())
    return level.decode()


def _exact_topic(topic: str) -> str:
    if "#" in topic or "+" in topic:
        raise ValueError("a topic here is exact, so it cannot hold the wildcard # or +")
    if not (topic.isprintable() and 0 < len(topic.encode()) <= _MAX_TOPIC_BYTES) or topic.startswith("$"):
        raise ValueError(f"a topic is 1 to {_MAX_TOPIC_BYTES} bytes of text, and does not begin with $")
    return topic


_Topic = Annotated[str, AfterValidator(_exact_topic)]


class Sensor(Document):
    """Where a device publishes one quantity. A list of sensors stands for their sum."""

    topic: _Topic
    key: str = "value"
    """The number's place in a JSON payload, with dots between levels. A last level of `*` adds up a list."""
    scale: float = 1
    """Multiplies the number, to change its unit or its sign."""
    on_change: bool = False
    """Whether the device sends the number only when it changes."""
    availability: _Topic | None = None
    """A topic that says whether the device is online. While it is, the number stands."""
    optional: bool = False
    """Whether no number means zero, as for a phase that a home may lack."""
    plus: tuple["Sensor", ...] = ()
    """The rest of a list."""

    @property
    def terms(self) -> tuple["Sensor", ...]:
        return self, *self.plus

    @property
    def rests(self) -> bool:
        return self.on_change or self.availability is not None

    @model_validator(mode="before")
    @classmethod
    def _from_topic(cls, table: Any) -> Any:
        if isinstance(table, list) and table:
            if any(isinstance(term, list) for term in table):
                raise ValueError("a list of topics cannot hold another list")
            first = {"topic": table[0]} if isinstance(table[0], str) else table[0]
            return first | {"plus": table[1:]} if isinstance(first, dict) else first
        return {"topic": table} if isinstance(table, str) else table

    @model_validator(mode="after")
    def _is_a_plain_sum(self) -> "Sensor":
        if len(self.terms) > _MAX_TERMS or any(term.plus for term in self.plus):
            raise ValueError(f"an input is one list of at most {_MAX_TERMS} topics")
        if len({(term.topic, term.key) for term in self.terms}) < len(self.terms):
            raise ValueError("the list has the same topic and key twice")
        return self

    def changed(self, change: Callable[["Sensor"], dict[str, object]]) -> "Sensor":
        """With each term's fields replaced by those that `change` gives for it."""
        first, *others = (term.model_copy(update=change(term)) for term in self.terms)
        return first.model_copy(update={"plus": tuple(others)})


class Request(Document):
    topic: _Topic
    payload: str
    seconds: int


class Device(Document):
    """An entry of known.toml, which explains the keys."""

    root: _Topic
    on_change: bool = False
    availability: _Topic | None = None
    requests: tuple[Request, ...] = ()
    inputs: Mapping[InputName, Sensor]

    @model_validator(mode="before")
    @classmethod
    def _from_name(cls, choice: Any) -> Any:
        known = tomllib.loads(files(__package__).joinpath("known.toml").read_text(encoding="utf-8"))
        name, _, given = choice.partition(":") if isinstance(choice, str) else ("", "", "")
        name = re.sub("[ _]", "-", name.strip().lower())
        if (table := known.get(name)) is None:
            raise ValueError(f"a device is one of {', '.join(known)}")
        default, meaning = table.pop("id", None), table.pop("id_is", None)
        if not (own := given.strip().strip("/") or default):
            raise ValueError(f'write "{name}:ID", where ID is {meaning}')
        table["root"] = table["root"].format(id=own)
        for request in table.get("requests", ()):
            request["topic"] = request["topic"].format(id=own)
        return table

    def sources(self) -> dict[InputName, Sensor]:
        return {
            name: source.changed(lambda term: {"topic": self.root + term.topic})
            for name, source in self.inputs.items()
        }

    def habits(self, sensor: Sensor) -> dict[str, object]:
        """The fields that a sensor takes from this device, if it is the device's and does not set them."""
        keys = {"on_change", "availability"} - sensor.model_fields_set
        is_own = sensor.topic.startswith(self.root)
        return {key: value for key in keys if is_own and (value := getattr(self, key))}


class Address(NamedTuple):
    host: str
    port: int
    tls: bool

    @classmethod
    def parse(cls, url: str) -> "Address":
        """No error quotes `url`, which may hold a password."""
        if "@" in url:
            raise ValueError(f"the address cannot hold a login: set username, and {_WHERE_PASSWORDS_GO}")
        try:
            scheme, _, path, query, fragment = parts = urlsplit(url.strip())
            if scheme in _PORTS and parts.hostname and not (path.strip("/") or query or fragment):
                parts.hostname.encode("idna")
                return cls(parts.hostname, parts.port or _PORTS[scheme], scheme == "mqtts")
        except ValueError:
            pass
        raise ValueError("the address must look like mqtt://host:1883, or mqtts://host:8883 for TLS")


class MqttSettings(Document):
    broker: str
    username: Annotated[str, Field(max_length=256)] | None = None
    password_file: Path | None = None
    ca_file: Path | None = None
    """The certificates to trust for TLS, in place of the system's."""
    topic: _Topic | None = None
    """The start of the agent's topics. By default it is `peerwatt/` and the member's name."""
    discovery: bool = True
    discovery_prefix: _Topic = "homeassistant"
    lapse_seconds: Annotated[int, Field(ge=2, le=3600)] = 120
    """How long a setpoint outlives an agent that has stopped renewing it."""
    deadband_w: Annotated[int, Field(ge=0, le=10_000)] = 50
    """A setpoint stays as it is unless it would change by this much."""
    meter_includes_batteries: bool = True
    device: tuple[Device, ...] = ()
    inputs: Mapping[InputName, Sensor] = {}

    @property
    def address(self) -> Address:
        return Address.parse(self.broker)

    def base_topic(self, name: str) -> str:
        return (self.topic or f"peerwatt/{topic_level(name)}").rstrip("/")

    def sources(self, name: str) -> dict[InputName, Sensor]:
        """For each input `inputs` wins, then the first device that has it, and then its own topic."""
        base = self.base_topic(name)
        sources = {one: Sensor.model_construct(topic=f"{base}/in/{one}") for one in INPUTS}
        for device in reversed(self.device):
            sources |= device.sources()
        sources |= self.inputs
        for device in self.device:
            sources = {one: source.changed(device.habits) for one, source in sources.items()}
        return sources

    @field_validator("device", mode="before")
    @classmethod
    def _is_a_list(cls, choice: Any) -> Any:
        return choice if isinstance(choice, list | tuple) else [choice]

    @field_validator("broker")
    @classmethod
    def _is_an_address(cls, url: str) -> str:
        Address.parse(url)
        return url

    @model_validator(mode="before")
    @classmethod
    def _holds_no_password(cls, table: Any) -> Any:
        if isinstance(table, Mapping) and "password" in table:
            raise ValueError(f"a settings file is no place for a password: {_WHERE_PASSWORDS_GO}")
        return table

    @model_validator(mode="after")
    def _fits_together(self) -> "MqttSettings":
        if self.password_file and not self.username:
            raise ValueError("password_file needs a username")
        for name, source in self.inputs.items():
            if source.plus and name.endswith("charge"):
                raise ValueError(f"inputs.{name} is a percentage, so it takes one topic")
            if all(term.optional for term in source.terms):
                raise ValueError(f"one topic of inputs.{name} must not be optional")
        if self.ca_file and not self.address.tls:
            raise ValueError("ca_file is for TLS, so the broker's address must begin with mqtts://")
        return self


def read_mqtt_settings(
    table: Mapping[str, Any], broker: str | None, config: Path | None, base: Path
) -> MqttSettings:
    """The table of the file `config`, with `broker` from the flag if given. Its paths start from `base`."""
    table = {key.replace("-", "_"): value for key, value in table.items()}
    if broker is not None:
        try:
            Address.parse(broker)
        except ValueError as error:
            raise InputError(f"--mqtt: {error}") from None
        table["broker"] = broker
    for key in ("password_file", "ca_file"):
        if isinstance(table.get(key), str):
            table[key] = base / table[key]
    return validated(MqttSettings, table, config or Path(), "mqtt")
