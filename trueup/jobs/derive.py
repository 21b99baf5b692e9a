"""The job that writes or lists a formula's results."""

from collections import Counter
from collections.abc import Mapping
from contextlib import nullcontext
from dataclasses import dataclass, field
from pathlib import Path

import pyarrow as pa

from trueup.correction.conformity import Assessor, Limits, Verdicts
from trueup.errors import InputError
from trueup.jobs import Folder
from trueup.jobs.exports import LedgerPosition, check_output, view_at
from trueup.jobs.sample_lists import SHORT
from trueup.jobs.tally import named_flags
from trueup.options import Names
from trueup.progress import tracked
from trueup.settings.file import load_settings
from trueup.store import Store
from trueup.store.derived.results import Results
from trueup.summary import INLINE, Json, Summary, optional
from trueup.times import parse_span
from trueup.writers.table_writer import TableWriter


@dataclass(frozen=True)
class Derived(Summary):
    """How many results a formula gave. If they are few, `results` has their rows."""

    quantity: str
    rows: int
    flags: dict[str, int]
    level: float
    out: str | None
    moment: LedgerPosition = field(metadata=INLINE)
    notices: list[str]
    results: list[Json] | None = optional()
    conformity: Verdicts | None = optional()


def derive(
    formula: str,
    inputs: Mapping[str, str],
    out: str | Path | None = None,
    store: Folder = None,
    *,
    start: str | None = None,
    end: str | None = None,
    lists: Names = None,
    by: Names = None,
    every: str | None = None,
    unit: str | None = None,
    timezone: str | None = None,
    include_suspect: bool = False,
    level: float | None = None,
    as_of: str | int | None = None,
    limits: Limits | None = None,
    budgets: bool = False,
) -> Derived:
    """Compute a formula, window by window. See `Store.derive`.

    More than `SHORT` results need an `out`. With `budgets`, each of fewer has its `budget`.
    """
    settings = load_settings(store)
    timezone, level = timezone or settings.timezone, settings.level if level is None else level
    since, until = parse_span(start, end, timezone)
    assess, flags, listed = Assessor(limits), Counter[int](), list[Json]()
    with Store(store, create=False) as opened:
        if out is not None:
            check_output(out, opened.path)
        view, moment = view_at(opened, as_of, timezone)
        derivation = opened.derivation(
            formula,
            inputs,
            since,
            until,
            lists=lists,
            by=by,
            every=every,
            unit=unit,
            timezone=timezone or "UTC",
            include_suspect=include_suspect,
            level=level,
            as_of=view,
        )
        with nullcontext() if out is None else TableWriter(out) as writer:
            if writer:
                writer.write(assess(derivation.empty_table()))
            for table, results in tracked("Deriving", derivation.batches(), None, _size):
                table = assess(table)
                flags.update(table["flag"].to_pandas().value_counts().to_dict())
                if flags.total() <= SHORT:
                    listed += _listed(table, results, budgets)
                elif budgets or not writer:
                    remedy = (
                        "--budget is for fewer: select them"
                        if budgets
                        else "Give --out FILE, or select fewer"
                    )
                    raise InputError(
                        f"There are over {SHORT} results. {remedy} with --list, or with "
                        "--start and --end."
                    )
                if writer:
                    writer.write(table)
        notices = derivation.notices()
    return Derived(
        derivation.name,
        flags.total(),
        named_flags(flags),
        level,
        None if out is None else str(out),
        moment,
        notices,
        results=listed if flags.total() <= SHORT else None,
        conformity=assess.summary(),
    )


def _size(batch: tuple[pa.Table, Results]) -> int:
    return len(batch[0])


def _listed(table: pa.Table, results: Results, budgets: bool) -> list[Json]:
    """The rows, with the cells that tell their samples gathered as `labels`."""
    names = table.column_names
    first = next(k for k, field in enumerate(table.schema) if field.type == pa.float64())
    rows = table.to_pylist()
    for k, row in enumerate(rows):
        labels = {name: row.pop(name) for name in names[names.index("reading_id") + 1 : first]}
        row["labels"] = {name: cell for name, cell in labels.items() if cell is not None}
        if budgets and (found := results.budget(k)):
            row["budget"] = {"u": found.u, "k": found.k, "U": found.U, "sources": found.lines}
    return rows
