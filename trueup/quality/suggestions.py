"""Suggested thresholds as the text of a trueup.toml, with what each of them would flag."""

import json
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from trueup.correction.flags import FAIL, SUSPECT
from trueup.errors import InputError
from trueup.quality.run import run
from trueup.quality.settings import QualityTests, closed
from trueup.quality.suggest import suggest

_HEAD = """\
# Quality tests, suggested from each channel's own record. Check them against what you know of it.
# This file works as a trueup.toml, or can be added to the end of one.
"""


@dataclass(frozen=True)
class Suggestion:
    """One channel's suggested `tests`, or the `refusal` that says why it has none."""

    instrument_id: str
    quantity: str
    #: The readings that have a value.
    readings: int
    tests: QualityTests | None = None
    refusal: str | None = None
    #: How many of them each test would flag, and how many any test would.
    by_test: dict[str, int] = field(default_factory=dict)
    flagged: int = 0
    #: How many each test would fail, of those that it flags.
    failed: dict[str, int] = field(default_factory=dict)


def suggestion(instrument_id: str, quantity: str, time: ArrayLike, value: ArrayLike) -> Suggestion:
    """Suggest tests for one channel, and try them on its record."""
    readings = int(np.isfinite(value).sum())
    try:
        tests = suggest(time, value)
    except InputError as error:
        return Suggestion(instrument_id, quantity, readings, refusal=str(error))
    found = run(tests, time, value)
    by_test, failed = (
        {name: int(np.sum(flags >= least)) for name, flags in found.items()}
        for least in (SUSPECT, FAIL)
    )
    flagged = int(np.sum(np.max(list(found.values()), axis=0) >= SUSPECT))
    return Suggestion(instrument_id, quantity, readings, tests, None, by_test, flagged, failed)


def as_toml(suggestions: Iterable[Suggestion]) -> str:
    return "\n".join([_HEAD, *("\n".join(_block(each)) + "\n" for each in suggestions)])


def _block(each: Suggestion) -> Iterator[str]:
    if each.tests is None:
        yield f"# None for {_toml(each.instrument_id)} {_toml(each.quantity)}: {each.refusal}."
        return
    yield "[[channel]]"
    for key, name in (("instrument", each.instrument_id), ("quantity", each.quantity)):
        pattern = re.sub(r"[*?\[]", r"[\g<0>]", name)  # matches that name alone
        yield f"{key} = {_toml(pattern)}"
    yield "[channel.qc]"
    yield f"# Together these flag {_share(each.flagged, each)} of {each.readings:,} readings."
    for name, setting in each.tests.model_dump(exclude_defaults=True).items():
        note = f"  # flags {_share(each.by_test[name], each)}" if name in each.by_test else ""
        if each.failed.get(name):
            note += f", of which {each.failed[name]:,} fail"
        yield f"{name} = {_toml(setting)}{note}"


def _share(count: int, each: Suggestion) -> str:
    return f"{count:,} ({count / each.readings:.2%})"


def _toml(value: Any) -> str:
    if isinstance(value, dict):
        return "{" + ", ".join(f"{key} = {_toml(item)}" for key, item in value.items()) + "}"
    if isinstance(value, list):
        return "[{!r}, {!r}]".format(*closed(value))
    return json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")
