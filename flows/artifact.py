"""A job's summary as Markdown, for the page of its flow run."""

import re
from typing import Any

from trueup.tasks.runner import Summary

_MOST_ROWS = 200
_MOST_CHARACTERS = 1000
_COLUMNS = {
    "calibrations": ["instrument_id", "quantity", "id", "formula", "sigma", "status", "warnings"]
}


def as_markdown(job: str, summary: Summary) -> str:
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
