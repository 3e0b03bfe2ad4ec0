"""The manual has no blank, no dead link, and no page that a reader cannot find."""

import re

import pytest

from tests.support.manual import PAGES, ROOT

BLANK = re.compile(r"@@|\b(TODO|TBD|FIXME|XXX)\b|\?\?\?")


def prose_of(page):
    return re.sub(r"^ *```.*?^ *```$", "", page.read_text(), flags=re.MULTILINE | re.DOTALL)


def anchors_of(page):
    headings = re.findall(r"^#+ (.*)", prose_of(page), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


def links_of(page):
    """Each is the file that it leads to, and the heading there."""
    targets = (each.partition("#") for each in re.findall(r"\]\((?!https?://)([^)]*)\)", prose_of(page)))
    return [((page.parent / file).resolve() if file else page, anchor) for file, _, anchor in targets]


def faults_of(page):
    faults = [f"blank: {line}" for line in page.read_text().splitlines() if BLANK.search(line)]
    for file, anchor in links_of(page):
        if not file.exists() or (anchor and anchor not in anchors_of(file)):
            faults.append(f"dead link: {file.name}#{anchor}")
    return faults


@pytest.mark.parametrize("page", [*PAGES, ROOT / "tests/released/README.md"], ids=lambda page: page.name)
def test_a_page_has_no_blank_and_no_dead_link(page):
    assert faults_of(page) == []


def test_a_blank_and_dead_links_are_noticed(tmp_path):
    (page := tmp_path / "a.md").write_text("# A `b`\nIt is @@N@@.\n[x](#a-b), [y](#c) and [z](none.md)\n")
    assert faults_of(page) == ["blank: It is @@N@@.", "dead link: a.md#c", "dead link: none.md#"]


def test_the_readme_leads_to_every_page():
    assert set(PAGES[1:]) <= {file for file, _ in links_of(ROOT / "README.md")}


def test_the_source_files_that_the_architecture_names_exist():
    named = re.findall(r"(?<!this as )`([\w/]+(?:\.py|/))`", prose_of(ROOT / "docs/architecture.md"))
    folders = ROOT, ROOT / "local_control", ROOT / "agent", ROOT / "aggregator"
    assert len(named) > 40
    assert [name for name in named if not any((folder / name).exists() for folder in folders)] == []
