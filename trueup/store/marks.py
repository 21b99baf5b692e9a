"""What is added to stored rows as they are read: people's flags, findings, the detection limit.

A row gets the worst of its own flag and theirs, and every reason.
"""

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from trueup.correction.feed import codes, times
from trueup.correction.flags import GOOD, NOT_EVALUATED, worst
from trueup.correction.units import has_arbitrary_zero
from trueup.store import findings, flags
from trueup.store.events import Selection
from trueup.store.findings import STRETCHES as STRETCHES
from trueup.store.storage import Storage

BELOW_DETECTION_LIMIT = "below_detection_limit"
#: The columns from which the marks follow.
MARKED_BY = (
    "instrument_id",
    "quantity",
    "timestamp",
    "corrected",
    "calibration_id",
    "flag",
    "reasons",
)

#: Gives the detection limit of each calibration with these ids; NaN where it has none.
Limits = Callable[[Sequence[str]], Sequence[float]]


def stretches(storage: Storage, only: Selection, event: int | None) -> pa.Table:
    """Those that touch a selection, now or just after `event`."""
    return pa.concat_tables([stated(storage, only, event), findings.read(storage, only, event)])


def stated(storage: Storage, only: Selection, event: int | None) -> pa.Table:
    """Those of `stretches` that are people's flags."""
    with storage.reading() as db:
        told = [
            (each.subject, each.content["quantity"], each.start, each.end, flags.FLAGS[kind], kind)
            for each in flags.covering(db, only, event)
            for kind in [each.content["as"]]
        ]
    rows = [dict(zip(STRETCHES.names, each, strict=True)) for each in told]
    return pa.Table.from_pylist(rows, STRETCHES)


def around(rows: pa.Table) -> Selection:
    """A selection that has these rows, at least one."""
    time, instruments = times(rows), pc.unique(rows["instrument_id"]).to_pylist()
    instrument = instruments[0] if len(instruments) == 1 else None
    return Selection(instrument, None, int(time.min()), int(time.max()) + 1)


class Marks:
    """Marks batches of stored rows. A row costs two binary searches, however many the stretches."""

    def __init__(self, stretches: pa.Table, limits: Limits | None = None) -> None:
        self._stretches = stretches.filter(stretches["flag"].to_numpy() != NOT_EVALUATED)
        self._limits = limits

    def __call__(self, rows: pa.Table) -> pa.Table:
        if len(rows) and self._limits:
            rows = _below_the_limit(rows, self._limits)
        if not (len(rows) and len(self._stretches)):
            return rows
        bits = self._index.at(rows)
        if not len(hit := np.flatnonzero(bits)):
            return rows
        (which, texts), flag = codes(rows["reasons"]), rows["flag"].to_numpy().copy()
        each, kinds = pd.factorize(bits[hit])
        given, reasons = zip(*map(self._verdict, kinds.tolist()), strict=True)
        flag[hit] = worst(flag[hit], np.array(given, np.int8)[each])
        new, pairs = pd.factorize(each * len(texts) + which[hit])
        added = [(texts[pair % len(texts)], reasons[pair // len(texts)]) for pair in pairs]
        which[hit] = len(texts) + new
        words = [
            *texts,
            *(",".join(dict.fromkeys(filter(None, [*a.split(","), *b]))) for a, b in added),
        ]
        rows = rows.set_column(rows.column_names.index("flag"), rows.field("flag"), pa.array(flag))
        return _with_reasons(rows, which, words)

    @cached_property
    def _index(self) -> "_Index":
        return _Index(self._stretches)

    def _verdict(self, bits: int) -> tuple[int, list[str]]:
        """The flag and the reasons of a row in the stretches of these kinds."""
        kinds = [kind for k, kind in enumerate(self._index.kinds) if bits >> k & 1]
        reasons = [reason for reason, _ in kinds]
        if flags.ACCEPTED in reasons:  # a person overrules the tests
            kinds = [kind for kind in kinds if kind[0] in flags.FLAGS]
        return max((flag for _, flag in kinds), default=GOOD), reasons


class _Index:
    """For any channel and time, the kinds of stretch that cover it: a bit for each."""

    def __init__(self, stretches: pa.Table) -> None:
        (i, instruments), (q, quantities), (r, reasons) = (
            codes(stretches[name]) for name in ("instrument_id", "quantity", "reason")
        )
        self._instruments, self._quantities = (
            pa.array(instruments),
            pa.array(quantities, pa.string()),
        )
        kind, found = pd.factorize(r * 16 + stretches["flag"].to_numpy())
        named = [(reasons[each // 16], int(each % 16)) for each in found]
        #: Each kind's reason and flag. The tests come before the people.
        self.kinds = sorted(named, key=lambda kind: (kind[0] in flags.FLAGS, kind))
        start, end = (
            stretches[n].cast(pa.int64()).fill_null(2**62).to_numpy() for n in ("start", "end")
        )
        # A channel and a time fit in one number once the time is its rank among the edges.
        self._edges, rank = np.unique(np.r_[start, end], return_inverse=True)
        keys = np.tile(self._channel(i, q), 2) + rank + 1
        order = np.argsort(keys)
        step, kind = np.repeat([1, -1], len(start))[order], np.tile(kind, 2)[order]
        self._keys, self._bits = keys[order], np.zeros(len(keys) + 1, np.int64)
        for k, each in enumerate(named):
            self._bits[1:] |= (np.cumsum(step * (kind == k)) > 0) << self.kinds.index(each)
        self._of_all = bool((q < 0).any())

    def at(self, rows: pa.Table) -> NDArray[np.int64]:
        i, q = (
            _positions(rows[name], known)
            for name, known in (
                ("instrument_id", self._instruments),
                ("quantity", self._quantities),
            )
        )
        bits, some = np.zeros(len(rows), np.int64), np.flatnonzero(i >= 0)
        i, rank = i[some], np.searchsorted(self._edges, times(rows)[some], "right")
        # A quantity that no stretch names is −1, as are the stretches of all quantities.
        for quantity in (q[some], *[-1] * self._of_all):
            key = self._channel(i, quantity) + rank
            bits[some] |= self._bits[np.searchsorted(self._keys, key, "right")]
        return bits

    def _channel(self, instrument: NDArray[np.intp], quantity: Any) -> NDArray[np.int64]:
        number = instrument * (len(self._quantities) + 1) + quantity + 1
        return np.asarray(number * (len(self._edges) + 1), np.int64)


def _positions(column: pa.ChunkedArray, known: pa.Array) -> NDArray[np.intp]:
    """Each row's position among the `known` names, or −1."""
    which, names = codes(column)
    found = pc.index_in(pa.array(names, pa.string()), known).fill_null(-1)
    return np.asarray(found.to_numpy().astype(np.intp)[which])


def _below_the_limit(rows: pa.Table, limits: Limits) -> pa.Table:
    which, ids = codes(rows["calibration_id"])
    # A selection's column still lists the ids of its whole file.
    used = np.flatnonzero(np.bincount(which + 1)[1:])
    limit = np.full(len(ids) + 1, np.nan)
    limit[used] = limits([ids[k] for k in used])
    if np.isnan(limit).all():
        return rows
    return with_reason(rows, rows["corrected"].to_numpy() < limit[which], BELOW_DETECTION_LIMIT)


def with_reason(rows: pa.Table, where: NDArray[np.bool_], reason: str) -> pa.Table:
    """The rows, with `reason` after their other reasons wherever `where` is true."""
    if not where.any():
        return rows
    which, texts = codes(rows["reasons"])
    words = [*texts, *(f"{text},{reason}".lstrip(",") for text in texts)]
    return _with_reasons(rows, which + where * len(texts), words)


def _with_reasons(rows: pa.Table, which: NDArray[np.intp], words: list[str]) -> pa.Table:
    distinct, field = pa.array(words, pa.string()).dictionary_encode(), rows.field("reasons")
    reasons = distinct.take(which).cast(field.type)
    return rows.set_column(rows.column_names.index("reasons"), field, reasons)


def detection_limit(document: Mapping[str, Any]) -> float:
    """The value below which a calibration's results are marked; NaN if none are.

    It is read from the document, which is several times quicker than restoring the calibration.
    """
    if "parents" in document:  # an interpolation
        return float(np.fmax.reduce([detection_limit(each) for each in document["parents"]]))
    checks = document["fit"]["details"].get("diagnostics", {})
    limit = checks.get("detection_limit", {}).get("detection_limit")
    unit = document.get("reference_unit") or document.get("unit")
    if limit is None or document["ranges"]["x"][0] < 0 or "turn" in document["fit"]:
        return np.nan
    return np.nan if has_arbitrary_zero(unit, document["quantity"]) else float(limit)
