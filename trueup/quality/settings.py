"""The ``[channel.qc]`` table: which quality tests run on a channel, and with what thresholds.

Each test takes several spellings and keeps one, so equal thresholds dump to equal JSON.
"""

import difflib
import math
import re
from collections.abc import Iterable
from datetime import timedelta
from typing import Annotated, Any, ClassVar, Literal, Self

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    ValidationError,
    ValidationInfo,
    ValidatorFunctionWrapHandler,
    field_validator,
    model_validator,
)

from trueup.times import parse_duration

#: Without `max_gap`, a step is a gap if it is this many times the step beside it,
GAP_RATIO = 3
#: or if it is longer than a day on which the clocks change.
LONGEST_STEP = "25h"

_NUMBER = r"\d*\.?\d+(?:[eE][+-]?\d+)?"


def microseconds(duration: str) -> int:
    return parse_duration(duration, "duration") // timedelta(microseconds=1)


def _is_a_duration(text: Any) -> Any:
    if not isinstance(text, str):
        raise ValueError('write a duration with its unit, such as "6h"')
    microseconds(text)
    return text


def _is_number(value: object) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool)


def _open_ends(ends: Any) -> Any:
    """An end that is infinite becomes None, since JSON has no infinity."""
    if not isinstance(ends, list | tuple) or len(ends) != 2:
        raise ValueError("write two numbers, as [low, high]; an open end is -inf or inf")
    return [None if ends[0] == -math.inf else ends[0], None if ends[1] == math.inf else ends[1]]


def closed(ends: list[float | None]) -> tuple[float, float]:
    """A range's two ends, infinite where it is open."""
    return -math.inf if ends[0] is None else ends[0], math.inf if ends[1] is None else ends[1]


def _ascending(ends: list[float | None]) -> list[float | None]:
    low, high = closed(ends)
    if low >= high:
        raise ValueError("the low end comes first, and must be below the high end")
    return ends


def _fraction(share: Any) -> Any:
    if isinstance(share, str):
        if not re.fullmatch(rf"{_NUMBER}\s*%", share):
            raise ValueError('write a fraction or a percentage, such as 0.7 or "70%"')
        share = float(share[:-1]) / 100
    if _is_number(share) and share >= 2:
        raise ValueError('no two values differ by over 200% of their mean. Write 0.7 or "70%"')
    return share


_Duration = Annotated[str, BeforeValidator(_is_a_duration)]
_Positive = Annotated[float, Field(gt=0)]
_Ends = Annotated[list[float | None], BeforeValidator(_open_ends), AfterValidator(_ascending)]


class _Table(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, strict=True, allow_inf_nan=False)

    #: Other names of the keys: most are ioos_qc's.
    aliases: ClassVar[dict[str, str]] = {}

    @model_validator(mode="before")
    @classmethod
    def _as_kept(cls, written: Any) -> Any:
        if isinstance(written, cls):
            return written
        table: dict[str, Any] = {}
        for key, value in cls._spelt_out(written).items():
            name = cls.aliases.get(key, key)
            if name in table:
                raise ValueError(f"{name} is given twice, under two of its names")
            table[name] = value
        return table

    @classmethod
    def _spelt_out(cls, written: Any) -> dict[str, Any]:
        """The table that a short form stands for."""
        if not isinstance(written, dict):
            raise ValueError(f"write a table of {', '.join(cls.model_fields)}")
        return written


class _Test(_Table):
    """A test has a `suspect` threshold, a `fail` threshold, or both."""

    aliases = {"suspect_threshold": "suspect", "fail_threshold": "fail", "threshold": "suspect"}

    suspect: Any = None
    fail: Any = None

    @classmethod
    def _spelt_out(cls, written: Any) -> dict[str, Any]:
        if isinstance(written, list) and len(written) == 2:
            return {"suspect": written[0], "fail": written[1]}
        if written is True:
            raise ValueError("a test has no default thresholds. `trueup qc --suggest` finds some")
        return written if isinstance(written, dict) else {"suspect": written}

    @model_validator(mode="after")
    def _has_thresholds_in_order(self) -> Self:
        if self.suspect is None and self.fail is None:
            raise ValueError("give a threshold as suspect, as fail, or both")
        if self.suspect is not None and self.fail is not None and not self._in_order():
            raise ValueError("suspect lies beyond fail, so it would flag nothing. Swap them")
        return self

    def _in_order(self) -> bool:
        return self.suspect <= self.fail


class GrossRange(_Test):
    aliases = {"suspect_span": "suspect", "fail_span": "fail"}

    suspect: _Ends | None = Field(None, description="[low, high]: a value outside is suspect.")
    fail: _Ends | None = Field(None, description="[low, high]: a value outside fails.")

    @classmethod
    def _spelt_out(cls, written: Any) -> dict[str, Any]:
        if not isinstance(written, dict):
            return {"fail": written}
        if written and written.keys() <= {"min", "max"}:
            return {"fail": [written.get("min"), written.get("max")]}
        return written

    def _in_order(self) -> bool:
        assert self.suspect is not None
        assert self.fail is not None
        inner, outer = closed(self.suspect), closed(self.fail)
        return (self.suspect[0] is None or outer[0] <= inner[0]) and (
            self.suspect[1] is None or inner[1] <= outer[1]
        )


class Spike(_Test):
    suspect: _Positive | None = Field(None, description="A higher spike is suspect.")
    fail: _Positive | None = Field(None, description="A higher spike fails.")
    method: Literal["average", "differential"] = Field(
        "average", description='From the neighbours\' mean, or "differential": from the nearer.'
    )


class RateOfChange(_Test):
    suspect: _Positive | None = Field(None, description="A faster change is suspect.")
    fail: _Positive | None = Field(None, description="A faster change fails.")
    per: _Duration = Field(description='The time that those changes take, such as "1h".')

    @classmethod
    def _spelt_out(cls, written: Any) -> dict[str, Any]:
        table = dict(super()._spelt_out(written))
        for key, rate in list(table.items()):
            if key != "per" and re.fullmatch(rf"{_NUMBER}\s*/.+", str(rate)):
                change, per = (part.strip() for part in rate.split("/", 1))
                table[key], per = float(change), per if per[:1].isdigit() else f"1{per}"
                if microseconds(table.setdefault("per", per)) != microseconds(per):
                    raise ValueError("give both rates for the same length of time")
        if "per" not in table and not table.keys() & cls.aliases.keys():
            raise ValueError('say in what time, as "5/h" or as {suspect = 5, per = "1h"}')
        return {"per": "1s"} | table  # ioos_qc's keys are per second


class FlatLine(_Test):
    suspect: _Duration | None = Field(None, description="A value unchanged so long is suspect.")
    fail: _Duration | None = Field(None, description="A value unchanged so long fails.")
    tolerance: float = Field(0.0, ge=0, description="A smaller change than this is no change.")
    floor: float | None = Field(None, description="Values may rest at or below this, as at night.")
    ceiling: float | None = Field(None, description="Values may rest at or above this.")
    whole: bool = Field(False, description="Flag a flat line from its first reading.")

    @classmethod
    def _spelt_out(cls, written: Any) -> dict[str, Any]:
        return {  # ioos_qc's keys are in seconds
            key: f"{value}s" if key in cls.aliases and _is_number(value) else value
            for key, value in super()._spelt_out(written).items()
        }

    @model_validator(mode="after")
    def _leaves_values_to_test(self) -> Self:
        low, high = closed([self.floor, self.ceiling])
        if low >= high:
            raise ValueError("floor must be below ceiling")
        return self

    def _in_order(self) -> bool:
        return microseconds(str(self.suspect)) <= microseconds(str(self.fail))


class Excursion(_Test):
    suspect: _Positive | None = Field(None, description="Further from the median is suspect.")
    fail: _Positive | None = Field(None, description="Further from the median fails.")
    window: _Duration = Field("3d", description="The median's window, centred on the reading.")


class Difference(_Table):
    """Twins disagree if their difference exceeds every limit that is given."""

    absolute: _Positive | None = Field(None, description="In the channel's unit.")
    relative: Annotated[_Positive, BeforeValidator(_fraction)] | None = Field(
        None, description="As a fraction of the twins' mean."
    )

    @classmethod
    def _spelt_out(cls, written: Any) -> dict[str, Any]:
        if isinstance(written, dict):
            return written
        return {"relative" if isinstance(written, str) else "absolute": written}

    @model_validator(mode="after")
    def _has_a_limit(self) -> Self:
        if self.absolute is None and self.relative is None:
            raise ValueError("give absolute, relative, or both")
        return self


class Agree(_Test):
    aliases = _Test.aliases | {"with": "quantity", "twin": "quantity"}

    suspect: Difference | None = Field(None, description="A greater difference is suspect.")
    fail: Difference | None = Field(None, description="A greater difference fails.")
    quantity: str | list[str] | None = Field(None, description="The twin's quantity, or both.")
    instrument: str | list[str] | None = Field(None, description="The twin's instrument, or both.")
    within: _Duration = Field("1min", description="How far apart the twins' times may be.")

    @classmethod
    def _spelt_out(cls, written: Any) -> dict[str, Any]:
        if not isinstance(written, dict):
            raise ValueError('write it as {quantity = "pm25_b", absolute = 5, relative = 0.7}')
        table = dict(written)
        if limits := {key: table.pop(key) for key in Difference.model_fields if key in table}:
            if "suspect" in table:
                raise ValueError("put absolute and relative inside suspect = {...}")
            table["suspect"] = limits
        return table

    @model_validator(mode="after")
    def _names_a_twin(self) -> Self:
        if not self.quantity and not self.instrument:
            raise ValueError("name the twin by its quantity, its instrument, or both")
        for names in (self.quantity, self.instrument):
            if isinstance(names, list) and (len(names) != 2 or names[0] == names[1]):
                raise ValueError("give the twin's name, or a list of the two twins' names")
        return self

    def _in_order(self) -> bool:
        assert self.suspect is not None
        assert self.fail is not None
        return any(
            (getattr(self.suspect, key) or 0) < (getattr(self.fail, key) or 0)
            for key in Difference.model_fields
        ) or (self.suspect == self.fail)


_MODELS: dict[str, type[_Test]] = {
    "gross_range": GrossRange,
    "spike": Spike,
    "rate_of_change": RateOfChange,
    "flat_line": FlatLine,
    "excursion": Excursion,
    "agree": Agree,
}
#: The tests' names, which are also the reasons that they give.
TESTS = tuple(_MODELS)


class QualityTests(_Table):
    """A ``[channel.qc]`` table. A test that is not given, or is ``false``, does not run."""

    aliases = {f"{name}_test": name for name in TESTS}

    max_gap: _Duration | None = Field(None, description="Readings further apart are a gap.")
    gross_range: GrossRange | None = Field(None, description="Values outside a range.")
    spike: Spike | None = Field(None, description="A value far from both of its neighbours.")
    rate_of_change: RateOfChange | None = Field(None, description="Too fast a change.")
    flat_line: FlatLine | None = Field(None, description="A value that is stuck.")
    excursion: Excursion | None = Field(None, description="Values far from a rolling median.")
    agree: Agree | None = Field(None, description="Values far from those of a twin channel.")

    @field_validator(*TESTS, mode="wrap")
    @classmethod
    def _test(cls, written: Any, check: ValidatorFunctionWrapHandler, info: ValidationInfo) -> Any:
        try:
            return None if written is False else check(written)
        except ValidationError as error:
            raise ValueError(_describe(str(info.field_name), error)) from None

    @classmethod
    def merged(cls, tables: Iterable[Self]) -> Self | None:
        """Each test from the last table that names it. None if no test is left on."""
        given = {name: getattr(table, name) for table in tables for name in table.model_fields_set}
        tests = cls(**given)
        return tests if tests.names else None

    @property
    def names(self) -> list[str]:
        """The tests that are on."""
        return [name for name in TESTS if getattr(self, name) is not None]

    @property
    def reach(self) -> tuple[int, int]:
        """Microseconds before and after a row, ends included, beyond which no row affects it."""
        gap = microseconds(self.max_gap or LONGEST_STEP)
        # Without `max_gap`, whether a step is a gap depends also on the step before it.
        look = 1 if self.max_gap else 1 + 1 / GAP_RATIO
        spans = [(0, 0)]
        if self.spike:
            spans.append((gap, gap))
        if self.rate_of_change:
            spans.append((math.ceil(gap * look), 0))
        if flat := self.flat_line:
            length = microseconds(str(flat.fail or flat.suspect))
            step = gap if self.max_gap else length // 2
            spans.append((length + math.ceil(step * look), length if flat.whole else 0))
        if self.excursion:
            half = microseconds(self.excursion.window) // 2
            spans.append((half, half))
        if self.agree:
            spans.append((microseconds(self.agree.within),) * 2)
        return max(before for before, _ in spans), max(after for _, after in spans)

    def live(self) -> Self:
        """The tests that need no later reading. What they flag, the full tests flag too."""
        flat = self.flat_line and self.flat_line.model_copy(update={"whole": False})
        later = {"spike": None, "excursion": None, "agree": None}
        return self.model_copy(update=later | {"flat_line": flat})

    def twin(self, channel: tuple[str, str]) -> tuple[str, str] | None:
        """The (instrument, quantity) that `agree` compares `channel` with, if there is one."""
        if self.agree is None:
            return None
        twin = []
        for own, names in zip(channel, (self.agree.instrument, self.agree.quantity), strict=True):
            if not isinstance(names, list):
                twin.append(names or own)
            elif own in names:
                twin.append(names[1 - names.index(own)])
            else:
                return None
        return None if tuple(twin) == tuple(channel) else (twin[0], twin[1])


def _describe(test: str, error: ValidationError) -> str:
    """The first fault in one test's table, in the words of the file."""
    fault = error.errors()[0]
    keys = [part for part in fault["loc"] if isinstance(part, str) and part != "str"]
    if fault["type"] == "extra_forbidden":
        known = list((Difference if len(keys) > 1 else _MODELS[test]).model_fields)
        close = difflib.get_close_matches(keys[-1], known, n=1)
        hint = f"did you mean {close[0]!r}?" if close else f"the settings are {', '.join(known)}"
        return f"unknown setting {keys[-1]!r} of {test}: {hint}"
    cause = fault["msg"].removeprefix("Value error, ").removeprefix("duration: ")
    return f"{'.'.join([test, *keys])} = {fault['input']!r} cannot be used: {cause}"
