"""What the manual points at is there."""

import re

import pytest

from tests.docs.manual import PAGES, ROOT, inline_code, prose


def anchors(page):
    """As GitHub makes them."""
    headings = re.findall(r"^#+ (.*)$", prose(page), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", heading).lower().replace(" ", "-") for heading in headings}


def links(page):
    targets = re.findall(r"\]\(([^)]+)\)", prose(page))
    return [target for target in targets if "://" not in target]


def resolves(page, link):
    file, _, anchor = link.partition("#")
    path = ((ROOT / page).parent / file).resolve() if file else ROOT / page
    if anchor and path.exists():
        return anchor in anchors(path.relative_to(ROOT.resolve()).as_posix())
    return path.exists()


@pytest.mark.parametrize("page", PAGES)
def test_every_link_and_anchor_resolves(page):
    assert [link for link in links(page) if not resolves(page, link)] == []


def test_the_readme_links_every_page():
    assert PAGES.keys() - set(links("README.md")) == {"README.md"}


def test_every_file_that_the_architecture_names_exists():
    code = inline_code("docs/architecture.md")
    paths = [path for path in code if re.fullmatch(r"[\w/]+(/|\.py)", path)]
    assert len(paths) > 20
    assert [p for p in paths if not ((ROOT / p).exists() or (ROOT / "gateway" / p).exists())] == []
