"""The README and docs/ point only at things that exist."""

import re

import pytest

from tests.support.shared import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
PACKAGE = ROOT / "client" / "peerwatt"
PACKAGES = "|".join(init.parent.name for init in PACKAGE.glob("*/__init__.py"))
# A path from the root, or a source file under a package. Other paths are those of a user's own folder.
SOURCE = re.compile(
    r"(?<![\w/.-])(?:(?:client|contracts|docs|examples|scripts|tests|\.ci|\.github)/[\w/.-]*[\w/]"
    rf"|(?:{PACKAGES})/(?:[\w/-]+(?:\.(?:py|toml|html|service)\b|/(?=`))|(?=`))|\w+/[\w/]+\.py\b)"
)


def prose(page):
    return re.sub(r"(?ms)^```.*?^```", "", page.read_text(encoding="utf-8"))


def anchors(page):
    """As GitHub makes them from the headings."""
    headings = re.findall(r"(?m)^#+ (.+)", prose(page))
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def broken_links(page):
    for link in re.findall(r"\]\((?!https?:)([^)]+)\)", prose(page)):
        path, _, anchor = link.partition("#")
        target = page.parent / path if path else page
        if not target.exists() or (anchor and anchor not in anchors(target)):
            yield link


def missing_sources(page):
    named = SOURCE.findall(page.read_text(encoding="utf-8"))
    return [path for path in named if not (ROOT / path).exists() and not (PACKAGE / path).exists()]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_a_pages_links_and_source_paths_exist(page):
    assert list(broken_links(page)) == []
    assert missing_sources(page) == []


def test_what_is_broken_is_found(tmp_path):
    page = tmp_path / "page.md"
    page.write_text(
        "# A member's `page`\n[a](#a-members-page) [b](#other) [c](gone.md) [d](page.md#gone)\n"
        "`market/pool.py`, `market/gone.py`, `gone/pool.py`, `chain/gone/`, `keys/admin.json`, scripts/gone."
    )
    assert list(broken_links(page)) == ["#other", "gone.md", "page.md#gone"]
    assert missing_sources(page) == ["market/gone.py", "gone/pool.py", "chain/gone/", "scripts/gone"]
