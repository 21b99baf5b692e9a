"""The manual hangs together."""

import re

import pytest

from tests.docs.pages import PAGES, ROOT, name_of, prose


def links(page):
    for target in re.findall(r"\]\((?!https?:)([^)]+)\)", prose(page)):
        path, _, anchor = target.partition("#")
        yield (page.parent / path).resolve() if path else page, anchor


def anchors(page):
    headings = re.findall(r"(?m)^#+ (.+)$", prose(page))
    return {re.sub(r"[^\w\- ]", "", each.lower()).replace(" ", "-") for each in headings}


@pytest.mark.parametrize("page", PAGES, ids=name_of)
def test_links_and_named_files_exist(page):
    for target, anchor in links(page):
        assert target.exists()
        assert not anchor or anchor in anchors(target), f"{target}#{anchor}"
    for path in re.findall(
        r"`((?:trueup|tests|tasks|flows|schemas|benchmarks)/[a-z_/.]+)`", prose(page)
    ):
        assert (ROOT / path).exists() or path.startswith(("trueup/readings", "trueup/corrected"))


def test_the_contents_list_every_page():
    listed = {target for target, _ in links(ROOT / "docs/README.md")}
    assert {name_of(page) for page in set(PAGES) - listed} <= {"README.md", "docs/README.md"}
