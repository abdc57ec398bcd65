"""The layers' imports, and the manual's links."""

import ast
import re

import pytest

from tests.support.docs import ROOT, names, table

PAGES = [ROOT / "README.md", *ROOT.glob("docs/*.md"), *ROOT.glob("examples/**/*.md")]


def imported_parts(path):
    package = path.relative_to(ROOT).parts[:-1]
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.ImportFrom):
            base = package[: len(package) - node.level + 1] if node.level else ()
            for alias in node.names:
                full = [*base, *(node.module.split(".") if node.module else ()), alias.name]
                if full[0] == "twisted_sipua":
                    yield "phone" if full[1][0].isupper() else full[1]


def test_imports_point_down():
    rows = [names(f"`{row}`") for row in table("architecture.md", "Layers")]
    depth = {part: number for number, row in enumerate(rows) for part in row}
    wrong = set()
    for path in (ROOT / "twisted_sipua").rglob("*.py"):
        part = path.relative_to(ROOT).parts[1].removesuffix(".py")
        for other in imported_parts(path) if part != "__init__" else ():
            is_apart = {part, other} in ({"sandbox", "phone"}, {"media", "sip"})
            if depth[other] < depth[part] or is_apart:
                wrong.add((part, other))
    assert not wrong


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(), re.M)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_links_lead_somewhere(page):
    for file, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / file if file else page
        assert target.exists() and (not anchor or anchor in anchors(target)), f"{file}#{anchor}"
