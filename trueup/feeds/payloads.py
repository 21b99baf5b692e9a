"""An MQTT message as records: JSON, SenML (RFC 8428) or a bare number, named by its topic."""

import json
import re
import time
from decimal import Decimal
from typing import Any

from trueup.feeds.parcels import Record, Unreadable
from trueup.feeds.wide import Wide
from trueup.settings.feeds import PLACEHOLDERS

_FIELDS = dict(zip(PLACEHOLDERS, ("instrument_id", "quantity"), strict=True))
_NUMBER = re.compile(r"[+-]?(\d+(\.\d*)?|\.\d+)([eE][+-]?\d+)?", re.ASCII)
_TIMES = frozenset(("timestamp", "time", "ts"))
_READINGS = frozenset(("reading", "value"))
_SENML = frozenset(("bn", "bt", "bu", "bv", "bver", "n", "v", "vs", "vb", "vd"))
_SENML_TYPES = {
    **dict.fromkeys(("bn", "bu", "n", "u"), (str,)),
    **dict.fromkeys(("bt", "bv", "bver", "t", "v"), (int, float)),
}
#: A SenML time below this is counted from now.
_RELATIVE = 2**28
_KEPT_BYTES = 8000
#: What the setting that names the keys of readings is called in messages.
READING = "mqtt.reading"


class Payloads:
    """Reads the messages of one topic template. Whatever is not a reading is `Unreadable`."""

    def __init__(self, template: str, max_bytes: int, wide: Wide | None = None) -> None:
        levels = template.split("/")
        #: The filter to subscribe to.
        self.subscription = "/".join("+" if level in _FIELDS else level for level in levels)
        patterns = {name: f"(?P<{field}>[^/]*)" for name, field in _FIELDS.items()}
        patterns |= {"+": "[^/]*", "#": ".*"}
        pattern = "/".join(patterns.get(level, re.escape(level)) for level in levels)
        self._topic = re.compile(pattern.replace("/.*", "(?:/.*)?"), re.DOTALL)
        self._max_bytes = max_bytes
        self._wide = wide or Wide(option=READING)

    def read(
        self, topic: str, payload: bytes | bytearray, retained: bool = False
    ) -> list[Record | Unreadable]:
        """The message's records. An empty payload, which clears a retained message, has none."""
        if not payload:
            return []
        try:
            if len(payload) > self._max_bytes:
                raise ValueError(f"is longer than {self._max_bytes:,} bytes (mqtt.max_payload)")
            if not (match := self._topic.fullmatch(topic)):
                raise ValueError("came on a topic that does not match mqtt.topic")
            value, names = _decode(payload), match.groupdict()
            if type(value) in (int, float):
                value = {"reading": value}
            if type(value) not in (dict, list):
                raise ValueError("is not a JSON object, a list or a number")
            items = value if type(value) is list else [value]
            if senml := type(value) is list and _is_senml(value):
                items = _senml(value, names, retained)
        except ValueError as error:
            text = payload[:_KEPT_BYTES].decode(errors="backslashreplace")
            return [Unreadable(str(error), f"{topic} {text}")]
        records: list[Record | Unreadable] = []
        for item in items:
            for each in self._readings(item, senml):
                try:
                    if isinstance(each, Unreadable):
                        records.append(Unreadable(each.cause, f"{topic} {each.text}"))
                    else:
                        records.append(_named(each, names, retained))
                except ValueError as error:
                    records.append(Unreadable(str(error), f"{topic} {json.dumps(item)}"))
        return records

    def _readings(self, item: Any, senml: bool) -> list[Record | Unreadable]:
        if isinstance(item, Unreadable):
            return [item]
        if type(item) is not dict:
            return [Unreadable("is in a list, but is not a JSON object", json.dumps(item))]
        # SenML has an entry for each quantity already.
        return [self._wide.without_missing(item)] if senml else self._wide.split(item)


def _decode(payload: bytes | bytearray) -> Any:
    try:
        text = payload.decode().removeprefix("\ufeff")
    except UnicodeDecodeError:
        raise ValueError("is not UTF-8 text") from None
    try:
        return json.loads(text)
    except (ValueError, RecursionError):
        # Loggers write numbers that JSON does not allow, such as +021.5.
        if _NUMBER.fullmatch(text := text.strip()):
            return float(text)
        raise ValueError("is not JSON, SenML or a number") from None


def _named(value: Record, names: dict[str, str], retained: bool) -> Record:
    """The record with the topic's instrument and quantity, which it must not contradict."""
    if retained and _TIMES.isdisjoint(value):
        raise ValueError("is a retained message with no time of its own, so its age is unknown")
    record = {**names, **value}
    if "instrument" in record and "instrument_id" not in value:
        record["instrument_id"] = record.pop("instrument")
    for field, name in names.items():
        if str(record[field]) != name:
            raise ValueError(f"names another {field} than its topic does")
    return record


def _is_senml(items: list[Any]) -> bool:
    first = items[0] if items else None
    return (
        type(first) is dict
        and not _SENML.isdisjoint(first)
        and (_READINGS | _TIMES).isdisjoint(map(str.casefold, first))
    )


def _senml(pack: list[Any], names: dict[str, str], retained: bool) -> list[Record | Unreadable]:
    """The pack resolved: a base field holds for every later entry, until it is given again."""
    _check_pack(pack)
    base: dict[str, Any] = {"bn": "", "bt": 0, "bv": 0, "bu": None}
    records: list[Record | Unreadable] = []
    devices, now = set(), time.time()
    for entry in pack:
        base |= {key: entry[key] for key in base.keys() & entry.keys()}
        if "v" not in entry:
            if entry.keys() - {*base, "bver", "bs"}:
                records.append(Unreadable("has no numeric value 'v'", json.dumps(base | entry)))
            continue
        # Added as decimals, so that 0.1 + 0.2 is the 0.3 that the sensor meant.
        record: Record = {"reading": float(Decimal(repr(base["bv"])) + Decimal(repr(entry["v"])))}
        devices.add(base["bn"])
        if "instrument_id" not in names:
            record["instrument_id"] = base["bn"].rstrip(":/.")
        if entry.get("n"):
            record["quantity"] = entry["n"]
        if unit := entry.get("u", base["bu"]):
            record["unit"] = unit
        if (when := base["bt"] + entry.get("t", 0)) >= _RELATIVE:
            record["timestamp"] = when
        elif when and not retained:
            record["timestamp"] = now + when
        records.append(record)
    if len(devices) > 1 and "instrument_id" in names:
        raise ValueError("has several SenML base names, but its topic names one instrument")
    return records


def _check_pack(pack: list[Any]) -> None:
    """One bad entry spoils the pack, since it may have held a base for the others."""
    for entry in pack:
        if type(entry) is not dict:
            raise ValueError("is SenML with an entry that is not an object")
        for key, value in entry.items():
            if key.endswith("_"):
                raise ValueError(f"is SenML with the unknown mandatory field {key[:40]!a}")
            if key in _SENML_TYPES and (
                type(value) not in _SENML_TYPES[key]
                or (type(value) is not str and not abs(value) < 1e300)
            ):
                raise ValueError(f"is SenML with an unusable {key!r}")
        if entry.get("bver", 10) > 10:
            raise ValueError("is SenML of a version after 10")
