"""The manual's pages, and the examples in them."""

import re
import textwrap
from dataclasses import dataclass
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
FENCED = re.compile(
    r"(?ms)(?:^<!-- not run: (?P<excuse>[^\n]+) -->\n)?^```(?P<kind>\w*)\n(?P<text>.*?)^```$"
)


@dataclass(frozen=True)
class Block:
    """An example. One with an `excuse` needs what a test cannot have, and is only parsed."""

    kind: str
    text: str
    excuse: str | None = None


def blocks(page):
    return [Block(**found.groupdict()) for found in FENCED.finditer(page.read_text("utf-8"))]


def prose(page):
    return FENCED.sub("", page.read_text("utf-8"))


def help_examples(text):
    examples = text.partition("Examples:\n")[2].partition("\n\n")[0]
    return Block("sh", textwrap.dedent(examples))


def name_of(page):
    return page.relative_to(ROOT).as_posix()
