"""The file that says where a plant is, when its samples start, and which tag is which quantity."""

from __future__ import annotations

import math
import os
import re
import tomllib
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, field
from datetime import datetime
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

from dmpc_pyomo._arguments import is_number
from dmpc_pyomo._errors import DmpcError, suggestion
from dmpc_pyomo._text import decoded
from dmpc_pyomo.agent.feed import as_number
from dmpc_pyomo.network.mqtt import agent_name
from dmpc_pyomo.network.mqtt_access import BrokerAddress

FORMAT_VERSION = 1
ROLES = ("read", "write", "applied", "remote")
POLICIES = ("Basic256Sha256", "Aes128Sha256RsaOaep", "Aes256Sha256RsaPss")
MODES = ("SignAndEncrypt", "Sign")
_OPC_UA_PORT = 4840
_RECORD_MEGABYTES = 200.0  # a quarter of a million samples of a small plant, which still load in a laptop's memory
_TIMEOUT = 4.0  # seconds; a server that takes longer to answer counts as lost
_JSON_KEYS = ("field", "time_field", "quality_field")
_VALUE_KEYS = ("scale", "offset", "valid", "max_step", "frozen_after", "resolution")  # which no flag shares
_POINT_KEYS = (*_VALUE_KEYS, "max_age", "index", "good_quality", *_JSON_KEYS)
# These show that a table is a tag. The later keys do not, since `tank.index = ...` has always named a quantity.
_FIRST_POINT_KEYS = ("scale", "offset", "max_age", *_JSON_KEYS)
_FILE_KEYS = ("certificate", "private_key", "server_certificate")
_PLANT_KEYS = (
    *("url", "period", "trigger", "heartbeat", "lockstep", "max_age", "timeout", "resume_within"),
    *("clock_zero", "record_limit"),
    *("username", "password", "password_file", "client_id", "policy", "mode", *_FILE_KEYS),
)
_NODE_ID = re.compile(r"(ns=\d{1,5};|nsu=[^;]+;)?(i=\d{1,10}|[sgb]=.+)")
_LEADING_ZEROS = re.compile(r"(?:(?<=^ns=)|(?<=^i=)|(?<=;i=))0+(?=\d)")


@dataclass(frozen=True)
class Point:
    """One node or topic. The flowsheet's value is `scale` times the plant's, plus `offset`."""

    key: str  # as a message names its place in the file
    address: str
    scale: float = 1.0
    offset: float = 0.0
    max_age: float | None = None
    field: str | None = None  # these three are paths in a JSON payload, with dots between the levels
    time_field: str | None = None
    quality_field: str | None = None
    good_quality: str | float | bool | None = None  # what stands in `quality_field` when all is well
    index: int | None = None  # of one element of an array node
    valid: tuple[float, float] | None = None  # this, the step and the resolution are in the flowsheet's units
    max_step: float | None = None
    resolution: float | None = None  # of a device that rounds what is written, in steps that its type does not show
    frozen_after: float | None = None

    @property
    def place(self) -> tuple[str, str | None, int | None]:
        """Equal for two points that are the same value on the server, however their addresses are spelled."""
        address = self.address
        if _NODE_ID.fullmatch(address):
            address = _LEADING_ZEROS.sub("", address).removeprefix("ns=0;")
        return address, self.field, self.index

    def from_plant(self, value: float) -> float:
        return self.scale * value + self.offset

    def to_plant(self, value: float) -> float:
        return (value - self.offset) / self.scale


@dataclass(frozen=True)
class Tag:
    """The points of one quantity. An input has `write`, `applied` and `remote`, and any other has `read`."""

    key: str
    plain: Point | None = None  # given with no role, so that the kind of quantity decides
    read: Point | None = None
    write: Point | None = None
    applied: Point | None = None
    remote: Point | None = None


@dataclass(frozen=True)
class Access:
    """What the service shows to the plant's server, and how it knows that server."""

    username: str | None = field(default=None, repr=False)
    password: str | None = field(default=None, repr=False)
    certificate: Path | None = None
    private_key: Path | None = None
    server_certificate: Path | None = None
    policy: str = POLICIES[0]
    mode: str = MODES[0]
    client_id: str | None = None


@dataclass(frozen=True)
class Coordination:
    """The arguments with which the service runs as one `Agent`."""

    broker: str
    name: str
    subsystems: list[str] | None
    credentials: Path | None


@dataclass(frozen=True)
class Config:
    path: Path
    url: str
    period: float | None
    trigger: Point | None
    heartbeat: Point | None
    lockstep: bool
    max_age: float | None
    timeout: float
    resume_within: float | None
    access: Access
    tags: dict[str, Tag]
    coordination: Coordination | None
    clock_zero: datetime | None = None  # when the flowsheet's clock reads 0
    record_limit: float = _RECORD_MEGABYTES

    @property
    def is_mqtt(self) -> bool:
        return self.url.startswith("mqtt")

    def mistake(self, key: str, what: str) -> DmpcError:
        return _mistake(self.path, key, what)


def read_config(path: str | os.PathLike[str]) -> Config:
    """Read and check a config file. Raises a DmpcError that names the key of the first mistake."""
    return config_from(_text_of(Path(path)), Path(path))


def config_from(text: str, path: Path) -> Config:
    top = _Table(path, "", _parsed(text, path), ("plant", "tags", "coordination", "format_version"))
    if (top.number("format_version") or 0) > FORMAT_VERSION:
        raise top.mistake("format_version", "is from a later version of dmpc-pyomo. Upgrade dmpc-pyomo")
    plant = top.table("plant", _PLANT_KEYS)
    try:
        url = checked_url(plant.required("url"))
    except _BadUrl as error:
        raise plant.mistake("url", f"is not valid. {str(error).rstrip('.')}") from None
    is_mqtt = url.startswith("mqtt")
    trigger, heartbeat = (_point(plant, key, {}, is_mqtt) for key in ("trigger", "heartbeat"))
    lockstep = plant.flag("lockstep")
    if lockstep and not (trigger and heartbeat):
        raise plant.mistake("lockstep", "needs both a trigger and a heartbeat")
    return Config(
        path=path,
        url=url,
        period=plant.seconds("period"),
        trigger=trigger,
        heartbeat=heartbeat,
        lockstep=lockstep,
        max_age=plant.seconds("max_age", may_be_endless=True),
        timeout=plant.seconds("timeout") or _TIMEOUT,
        resume_within=plant.seconds("resume_within", may_be_zero=True),
        access=_access(plant, url),
        tags=_tags(top.table("tags"), is_mqtt),
        coordination=_coordination(top) if "coordination" in top.entries else None,
        clock_zero=plant.moment("clock_zero"),
        record_limit=plant.positive("record_limit", may_be_endless=True) or _RECORD_MEGABYTES,
    )


class _BadUrl(DmpcError):
    pass


def checked_url(url: str) -> str:
    """A plant's address with its port. No message repeats it, since it may have a password in it."""
    if "@" in url:
        raise _BadUrl("A plant's address may not hold a user name or a password. They have keys of their own.")
    scheme, _, rest = url.strip().partition("://")
    try:
        if scheme.lower() in ("mqtt", "mqtts"):
            return str(BrokerAddress.parse(f"{scheme.lower()}://{rest}"))
        parts = urlsplit(url.strip())
        if parts.scheme == "opc.tcp" and parts.hostname and parts.hostname.encode("idna") and parts.port != 0:
            return parts._replace(netloc=parts.netloc.rstrip(":") + f":{_OPC_UA_PORT}" * (not parts.port)).geturl()
    except DmpcError as error:
        raise _BadUrl(str(error)) from None
    except ValueError:
        pass
    raise _BadUrl("A plant's address is opc.tcp://HOST[:PORT], mqtt://HOST[:PORT] or mqtts://HOST[:PORT].")


def _mistake(path: Path, key: str, what: str) -> DmpcError:
    return DmpcError(f"In '{path}', {key} {what}{'' if what.endswith(('.', '?')) else '.'}")


def _text_of(path: Path) -> str:
    try:
        return decoded(path.read_bytes())
    except OSError as error:
        raise DmpcError(f"Cannot read the config file '{path}': {error.strerror}.") from None


def _parsed(text: str, path: Path) -> dict[str, Any]:
    try:
        return tomllib.loads(text)
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        # Only the key is quoted, since the rest of the line may be a password.
        place = re.search(r"at line (\d+)", str(error))
        line = text.splitlines()[int(place[1]) - 1 : int(place[1])] if place else []
        key = f", at the key {line[0].partition('=')[0].strip()}" if line and "=" in line[0] else ""
        mend = "Names and addresses need straight quotes, and each key stands once"
        if line and re.search(r"[^\S \t]", line[0]):
            mend = "That line has a no-break space or its like. Type a plain one in its place"
        raise DmpcError(f"The config file '{path}' is not valid TOML{key}: {error}. {mend}.") from None


class _Table:
    """One table of the file, which knows how a message names its keys."""

    def __init__(self, path: Path, prefix: str, entries: dict[str, Any], keys: Iterable[str] | None) -> None:
        self.path = path
        self._prefix = prefix
        self.entries = entries
        for key in entries if keys is not None else ():
            if key not in (keys := tuple(keys or ())):
                raise self.mistake(key, f"is not a known key. {suggestion(key, keys)}")

    def name(self, key: str) -> str:
        return self._prefix + (key if re.fullmatch(r"[A-Za-z0-9_-]+", key) else f'"{key}"')

    def mistake(self, key: str, what: str) -> DmpcError:
        return _mistake(self.path, self.name(key), what)

    def table(self, key: str, keys: Iterable[str] | None = None) -> _Table:
        if not isinstance(entries := self.entries.get(key), dict):
            raise self.mistake(key, f"{'is missing' if entries is None else 'must be a table'}. Start it with [{key}]")
        return _Table(self.path, f"{self.name(key)}.", entries, keys)

    def text(self, key: str) -> str | None:
        value = self.entries.get(key)
        if value is not None and not (isinstance(value, str) and value.strip()):
            raise self.mistake(key, "must be text in quotes, and not empty")
        return value

    def required(self, key: str) -> str:
        value = self.text(key)
        if value is None:
            raise self.mistake(key, "is missing")
        return value

    def flag(self, key: str) -> bool:
        if not isinstance(value := self.entries.get(key, False), bool):
            raise self.mistake(key, "must be true or false, with no quotes")
        return value

    def number(self, key: str) -> float | None:
        value = self.entries.get(key)
        if value is not None and not (is_number(value) and abs(value) < 1e300):
            raise self.mistake(key, f"must be a finite number with no quotes, not {value!r}")
        return None if value is None else float(value)

    def seconds(self, key: str, *, may_be_endless: bool = False, may_be_zero: bool = False) -> float | None:
        if may_be_endless and self.entries.get(key) == math.inf:
            return math.inf
        value = self.number(key)
        if value is not None and (value < 0 or (value == 0 and not may_be_zero)):
            raise self.mistake(key, f"must be a positive number of seconds, not {value:g}")
        return value

    def positive(self, key: str, *, may_be_endless: bool = False) -> float | None:
        if may_be_endless and self.entries.get(key) == math.inf:
            return math.inf
        value = self.number(key)
        if value is not None and value <= 0:
            raise self.mistake(key, f"must be a positive number, not {value:g}")
        return value

    def position(self, key: str) -> int | None:
        value = self.entries.get(key)
        if value is not None and not (type(value) is int and value >= 0):
            raise self.mistake(key, f"must be a whole number that counts from 0, not {value!r}")
        return value

    def interval(self, key: str) -> tuple[float, float] | None:
        value = self.entries.get(key)
        if value is None:
            return None
        is_pair = isinstance(value, list) and len(value) == 2
        if not (is_pair and all(type(end) in (int, float) for end in value) and value[0] < value[1]):
            raise self.mistake(key, f"must be [low, high] with low below high, and either may be inf, not {value!r}")
        return as_number(value[0]), as_number(value[1])

    def moment(self, key: str) -> datetime | None:
        """TOML's own date and time, or the same in quotes."""
        value = self.entries.get(key)
        if isinstance(value, str):
            with suppress(ValueError):
                value = datetime.fromisoformat(value.strip())
        if value is not None and not (isinstance(value, datetime) and value.tzinfo):
            raise self.mistake(key, "must be a date and a time with a zone, such as 2025-03-01T00:00:00+01:00")
        return value

    def file(self, key: str) -> Path | None:
        """A path counts from the config file's folder."""
        value = self.text(key)
        if value is None:
            return None
        path = self.path.parent / os.path.expanduser(value)  # noqa: PTH111 - Path's raises for an unknown user
        if not (os.path.isfile(path) and os.access(path, os.R_OK)):  # noqa: PTH113 - and for a name that is too long
            raise self.mistake(key, "names a file that is missing or cannot be read")
        return path


def _access(plant: _Table, url: str) -> Access:
    is_mqtt = url.startswith("mqtt")
    variable = "DMPC_MQTT_" if is_mqtt else "DMPC_OPCUA_"
    username = plant.text("username") or os.environ.get(variable + "USERNAME") or None
    password = plant.text("password")
    file = plant.file("password_file")
    if file:
        try:
            password = file.read_text(encoding="utf-8-sig").rstrip("\r\n")
        except (OSError, UnicodeError):
            raise plant.mistake("password_file", "names a file that is not text in UTF-8") from None
    password = password or os.environ.get(variable + "PASSWORD") or None
    if password and not username:
        raise plant.mistake("username", "is missing, though there is a password")
    files = {key: plant.file(key) for key in _FILE_KEYS}
    given = [key for key in (*_FILE_KEYS, "policy", "mode") if key in plant.entries]
    if given and url.startswith("mqtt:"):
        raise plant.mistake(given[0], "needs an encrypted connection. Start the url with mqtts://")
    for key in ("policy", "mode"):
        if is_mqtt and key in given:
            raise plant.mistake(key, "is for OPC UA alone")
    if "client_id" in plant.entries and not is_mqtt:
        raise plant.mistake("client_id", "is for MQTT alone")
    for key in _FILE_KEYS if given and not is_mqtt else ():
        if key not in given:
            raise plant.mistake(key, f"is missing. Sign and Encrypt needs all of {', '.join(_FILE_KEYS)}")
    policy = plant.text("policy") or POLICIES[0]
    if policy not in POLICIES:
        raise plant.mistake("policy", f"is not a known security policy. {suggestion(policy, POLICIES)}")
    mode = plant.text("mode") or MODES[0]
    if mode not in MODES:
        raise plant.mistake("mode", f"is not a known security mode. {suggestion(mode, MODES)}")
    return Access(username, password, policy=policy, mode=mode, client_id=plant.text("client_id"), **files)


def _tags(table: _Table, is_mqtt: bool, prefix: str = "") -> dict[str, Tag]:
    tags: dict[str, Tag] = {}
    for key, entry in table.entries.items():
        # A name with no quotes round it, such as upper.level, is nested tables to TOML.
        if isinstance(entry, dict) and entry and not entry.keys() & {*ROLES, *_FIRST_POINT_KEYS}:
            found = _tags(table.table(key), is_mqtt, f"{prefix}{key}.")
        else:
            found = {prefix + key: _tag(table, key, is_mqtt)}
        for name in found.keys() & tags.keys():
            raise _mistake(table.path, found[name].key, "stands twice")
        tags |= found
    return tags


def _tag(table: _Table, key: str, is_mqtt: bool) -> Tag:
    if not isinstance(table.entries[key], dict):
        return Tag(table.name(key), plain=_point(table, key, {}, is_mqtt))
    own = table.table(key, (*ROLES, *_POINT_KEYS))
    shared = _options(own, is_mqtt)
    # The flag is true or false, whatever the input's units are.
    unscaled = {name: value for name, value in shared.items() if name not in _VALUE_KEYS}
    points = {role: _point(own, role, unscaled if role == "remote" else shared, is_mqtt) for role in ROLES}
    return Tag(table.name(key), **points)


def _options(table: _Table, is_mqtt: bool) -> dict[str, Any]:
    options: dict[str, Any] = {key: table.text(key) for key in _JSON_KEYS}
    for key in _JSON_KEYS:
        if options[key] and not is_mqtt:
            raise table.mistake(key, "is for a JSON payload over MQTT. An OPC UA node has one value")
    options |= {"scale": table.number("scale"), "offset": table.number("offset")}
    options["max_age"] = table.seconds("max_age", may_be_endless=True)
    options["valid"] = table.interval("valid")
    options["max_step"] = table.positive("max_step", may_be_endless=True)
    options["frozen_after"] = table.seconds("frozen_after", may_be_endless=True)
    options["resolution"] = table.positive("resolution")
    options["index"] = table.position("index")
    options["good_quality"] = table.entries.get("good_quality")
    if options["index"] is not None and is_mqtt:
        raise table.mistake("index", 'is for an array node of OPC UA. Over MQTT, write field = "values.0"')
    if options["good_quality"] is not None and not is_mqtt:
        raise table.mistake("good_quality", "is for a JSON payload over MQTT. An OPC UA value has a quality of its own")
    if not isinstance(options["good_quality"], str | int | float | None):
        raise table.mistake("good_quality", "must be one number, one text, true or false")
    if options["scale"] == 0:
        raise table.mistake("scale", "cannot be 0")
    return {key: value for key, value in options.items() if value is not None}


def _point(table: _Table, key: str, options: dict[str, Any], is_mqtt: bool) -> Point | None:
    if key not in table.entries:
        return None
    if isinstance(table.entries[key], dict):
        own = table.table(key, ("address", *_POINT_KEYS))
        address = own.required("address").strip()
        options = options | _options(own, is_mqtt)
    else:
        address = table.required(key).strip()
    if is_mqtt and (set(address) & set("+#") or not address.isprintable()):
        raise table.mistake(key, f"must be one topic with no wildcard, not {address!r}")
    if not is_mqtt and not _NODE_ID.fullmatch(address):
        raise table.mistake(key, f'must be a node id such as "ns=2;s=LT101" or "ns=2;i=7", not {address!r}')
    if "good_quality" in options and "quality_field" not in options:
        raise table.mistake(key, "has good_quality, and no quality_field to compare it with")
    return Point(table.name(key), address, **options)


def _coordination(top: _Table) -> Coordination:
    table = top.table("coordination", ("broker", "name", "subsystems", "credentials"))
    broker = table.required("broker")
    subsystems = table.entries.get("subsystems")
    try:
        BrokerAddress.parse(broker)
    except DmpcError as error:
        raise table.mistake("broker", f"is not valid. {error}") from None
    if subsystems is not None and not (isinstance(subsystems, list) and all(isinstance(s, str) for s in subsystems)):
        raise table.mistake("subsystems", 'must be a list of names, such as ["upper"]')
    name = table.required("name")
    try:
        agent_name(name)
    except DmpcError as error:
        raise table.mistake("name", f"is not valid. {error}") from None
    return Coordination(broker, name, subsystems, table.file("credentials"))
