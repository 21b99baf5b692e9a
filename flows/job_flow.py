"""What the jobs' flows have in common: their parameters, their run's id, and their artifact."""

import json
import re
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

from prefect import Flow, get_run_logger
from prefect.artifacts import create_markdown_artifact
from prefect.context import FlowRunContext

from trueup.errors import InputError
from trueup.settings.file import store_folder
from trueup.store.location import has_ledger
from trueup.summary import Json, JsonOf, Summary
from trueup.tasks.steps import sendable

P = ParamSpec("P")
T = TypeVar("T")
S = TypeVar("S", bound=Summary)

#: Bytes of one parameter that are shown on the run's page. A server takes 512 kB in all.
_LONGEST = 100_000
_MOST_ROWS = 200
_MOST_CHARACTERS = 1000
_COLUMNS = {
    "calibrations": ["instrument_id", "quantity", "id", "formula", "sigma", "status", "warnings"]
}


class _JobFlow(Flow[P, T]):
    def serialize_parameters(self, parameters: Json) -> Json:
        """What the server is told. The job itself gets its parameters whole."""
        return {k: _recorded(v) for k, v in super().serialize_parameters(parameters).items()}


def _recorded(value: Any) -> Any:
    try:  # NaN and a file name that is not UTF-8 have no place in JSON
        size = len(json.dumps(value, allow_nan=False))
        json.dumps(value, ensure_ascii=False).encode()
    except ValueError:
        return ascii(value)[:_LONGEST]
    return value if size <= _LONGEST else f"<{size:,} bytes, too long to record>"


def job_flow(function: Callable[P, T]) -> Flow[P, T]:
    """Make the flow ``trueup-NAME``, which can be called with any number of files."""
    return _JobFlow(function, name=f"trueup-{function.__name__}", persist_result=False)


def refuse_stray_store(store: str | None) -> None:
    """Raise rather than make a store in a worker's current folder, which goes with the run."""
    context, folder = FlowRunContext.get(), store_folder(store)
    pooled = context and context.flow_run and context.flow_run.work_pool_name
    if pooled and not folder.is_absolute() and not has_ledger(folder):
        raise InputError(
            f"There is no store at {folder.absolute()}, and a worker may delete its current folder "
            "after the run. Give the deployment's parameter `store` as an absolute path."
        )


def reported(job: str, summary: S) -> JsonOf[S]:
    """The summary as the flow returns it, once it is in the run's log and artifact."""
    found = summary.json()
    for notice in found.get("notices", ()):
        get_run_logger().warning("%s", sendable(notice))
    create_markdown_artifact(
        sendable(as_markdown(job, found)),
        key=f"trueup-{job}",
        description=f"Summary of trueup {job}",
    )
    return found


def as_markdown(job: str, summary: Json) -> str:
    """Single values in one table, then a section for each list that is not empty."""
    totals = [[name, value] for name, value in summary.items() if not isinstance(value, list)]
    parts = [f"# trueup {job}", _table(["result", "value"], totals)]
    for name, items in summary.items():
        if not isinstance(items, list) or not items:
            continue
        shown = items[:_MOST_ROWS]
        parts.append(f"## {name.capitalize()}")
        if isinstance(shown[0], dict):
            columns = _COLUMNS.get(name, list(shown[0]))
            parts.append(_table(columns, [[item.get(key) for key in columns] for item in shown]))
        else:
            parts.append("\n".join(f"- {_text(item)}" for item in shown))
        if len(items) > len(shown):
            parts.append(f"And {len(items) - len(shown)} more.")
    return "\n\n".join(parts)


def _table(header: list[str], rows: list[list[Any]]) -> str:
    lines = [header, ["---"] * len(header), *([_text(cell) for cell in row] for row in rows)]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def _text(value: Any) -> str:
    """A value as one line in which nothing is read as Markdown or HTML."""
    if isinstance(value, dict):
        value = [f"{name}: {item}" for name, item in value.items()]
    if isinstance(value, list | tuple):
        value = "; ".join(map(str, value))
    if isinstance(value, float):
        value = f"{value:.6g}"
    line = " ".join(str("" if value is None else value).split())
    if len(line) > _MOST_CHARACTERS:
        line = f"{line[:_MOST_CHARACTERS]}…"
    return re.sub(r"[\\`*_\[\]<>|&!#~:@]", r"\\\g<0>", line)
