"""``--help`` in plain text, with commands and options under headings.

Typer draws headings only with Rich, which takes longer to load than all the rest of ``--help``.
"""

from collections.abc import Iterable
from typing import Any

from typer.core import TyperArgument, TyperCommand, TyperGroup


class Command(TyperCommand):
    """A command whose own options come first, then each group's."""

    def collect_usage_pieces(self, ctx: Any) -> list[str]:
        arguments = [each for each in self.params if isinstance(each, TyperArgument)]
        return [*(str(each.metavar) for each in arguments), "[OPTIONS]"]

    def format_options(self, ctx: Any, formatter: Any) -> None:
        rows = []
        for each in self.get_params(ctx):
            if isinstance(each, TyperArgument):
                rows.append(("Arguments", (str(each.metavar).strip("[]"), each.help or "")))
            elif record := each.get_help_record(ctx):
                rows.append((getattr(each, "rich_help_panel", None) or "Options", record))
        _write(formatter, rows, first=("Arguments", "Options"))


class Commands(TyperGroup):
    """The list of commands, each with the whole first line of its help."""

    def format_commands(self, ctx: Any, formatter: Any) -> None:
        commands: dict[str, Any] = dict(self.commands)
        rows = [(c.rich_help_panel, (n, c.help.splitlines()[0])) for n, c in commands.items()]
        _write(formatter, rows)


def _write(
    formatter: Any, rows: Iterable[tuple[str, tuple[str, str]]], first: Iterable[str] = ()
) -> None:
    sections: dict[str, list[tuple[str, str]]] = {heading: [] for heading in first}
    for heading, row in rows:
        sections.setdefault(heading, []).append(row)
    for heading, section in sections.items():
        if section:
            with formatter.section(heading):
                formatter.write_dl(section)
