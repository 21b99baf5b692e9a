"""Lists of samples: feeds with no time column, as a laboratory has them."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, fields
from datetime import datetime

import pyarrow as pa

from trueup.errors import InputError
from trueup.jobs.input_files import SHOWN
from trueup.schemas.extras import ExtraColumns, StoredCells
from trueup.store import Input, Store
from trueup.store.inputs import date_of, same_list
from trueup.store.marks import BELOW_DETECTION_LIMIT
from trueup.summary import optional

#: A list of at most so many rows has its results in the summary.
SHORT = 100
_FACTOR = re.compile(r"(?i)dilut|verdünn|^df$|^dil(\b|_)")


@dataclass(frozen=True)
class Result:
    """One sample's row of the corrected table, for a short list's summary."""

    instrument_id: str
    quantity: str
    reading_id: str
    labels: dict[str, str]
    reading: float | None
    corrected: float | None
    corrected_unit: str | None
    variance: float | None
    lower: float | None
    upper: float | None
    reasons: str
    calibration_id: str | None
    below_detection_limit: bool
    probability_conforming: float | None = optional()
    verdict: str | None = optional()


def give_time(
    store: Store, name: str, source: Input, given: datetime | None, amend: bool
) -> tuple[Input, list[str]]:
    """The list `name` with the time of its readings, and what the user should hear of it.

    That is the time `given`; else for an amendment that of the list which it amends; else the
    one that this list has had since its first receipt.
    """
    earlier = store.inputs.namesakes(source)
    own = [date_of(each) for each in earlier if same_list(each, source)]
    others = sorted({date_of(each) for each in earlier} - set(own), reverse=True)
    if own and given not in (None, *own):
        raise InputError(
            f"{name} is already stored, dated {_exact(own[-1])}. To give it another time, "
            "first withdraw it with `trueup retract`."
        )
    notices = []
    if amend and not own:
        notices.append(
            f"{name}: rows are matched by reading_id, else by their number. If rows were removed "
            "or moved, retract the list and load it again with --measured-at."
        )
    if amend and given is None and not own:
        if len(others) != 1:
            listed = ", ".join(map(_exact, others[:SHOWN]))
            found = f"several lists of that name, dated {listed}" if others else "no list so named"
            raise InputError(
                f"{name} has no time column, and the store has {found}. Give the time of the "
                "readings to amend with --measured-at; `trueup export` shows it in full."
            )
        given = others[0]
    if others and not own and given is None:
        notices.append(
            f"another {source.name}, dated {_exact(others[0])}, is in the store, and these rows "
            "are stored beside it as new samples. If this file is that list put right, run "
            f"`trueup retract {source.id}`, and load it again with --amend."
        )
    return store.inputs.dated(source, given), notices


def _exact(time: datetime) -> str:
    return time.isoformat().replace("+00:00", "Z")


def unapplied_factors(name: str, columns: ExtraColumns) -> list[str]:
    """A notice for each column that a reader of the results may think has been multiplied in."""
    return [
        f"{name}: the column {column!r} is kept, but the results are those of the solution "
        "measured. `trueup derive` multiplies each value and its uncertainty by the dilution."
        for column in dict.fromkeys([*columns.covariates, *columns.labels])
        if _FACTOR.search(column) and not column.startswith("u_")
    ]


def results(rows: pa.Table) -> Iterator[Result]:
    """Marked rows, as a summary has them."""
    columns = ExtraColumns.of(rows).with_roles([rows])
    texts = {}
    for name in columns.labels:
        cells = StoredCells(rows, name)
        texts[name] = (cells.words() if name in columns.covariates else cells.text()).to_pylist()
    own = [each.name for each in fields(Result) if each.name in rows.column_names]
    for n, row in enumerate(rows.select(own).to_pylist()):
        row["labels"] = {name: cells[n] for name, cells in texts.items() if cells[n] is not None}
        yield Result(**row, below_detection_limit=BELOW_DETECTION_LIMIT in row["reasons"])
