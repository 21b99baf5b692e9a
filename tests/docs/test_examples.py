"""The examples of the manual and of --help, run in order as a reader would."""

import contextlib
import re

import pytest

from tests.commands import every_command, trueup
from tests.docs import scenes
from tests.docs.pages import PAGES, Block, blocks, help_examples, name_of, prose
from tests.docs.reader import Reader, parse_commands

COMMANDS = list(every_command())
#: As written, these start a Prefect server or take a fixed port. Their own tests run them.
ONLY_PARSED = ("demo", "serve")


@pytest.fixture(scope="module")
def common(tmp_path_factory):
    with contextlib.chdir(folder := tmp_path_factory.mktemp("scene")):
        scenes.build()
    return folder


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, marks=[pytest.mark.slow] * (page.parent.name == "reference"))
        for page in PAGES
        if blocks(page)
    ],
    ids=name_of,
)
def test_a_pages_examples_do_what_it_shows(page, common, workdir, request):
    with Reader(scenes.enter(page.stem, common, request)) as reader:
        for block in blocks(page):
            reader.follow(block)


@pytest.mark.parametrize("command", COMMANDS)
def test_a_commands_help_has_examples_that_work(command, common, workdir, request):
    examples = help_examples(trueup(*command.split(), "--help").stdout)
    assert f"trueup {command}" in examples.text
    if command in ONLY_PARSED:
        parse_commands(examples.text)
    else:
        Reader(scenes.enter(command, common, request)).follow(examples)


@pytest.mark.parametrize("page", PAGES, ids=name_of)
def test_no_example_hides_outside_a_fence(page):
    assert not re.findall(r"(?m)^ +(?:trueup |```)", prose(page))


@pytest.mark.parametrize(
    "wrong",
    [
        Block("sh", "trueup status --no-such-option"),
        Block("sh", "echo 1 | trueup stream --no-such-option"),
        Block("text", "a line that nothing printed"),
    ],
)
def test_a_wrong_example_is_caught(wrong, workdir):
    with pytest.raises(AssertionError):
        Reader({}).follow(wrong)
