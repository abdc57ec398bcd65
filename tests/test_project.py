"""The project's imports, and the manual's links."""

import ast
import re

import pytest

from tests.support.docs import ROOT, names, table

PAGES = [ROOT / "README.md", *ROOT.glob("docs/*.md"), *ROOT.glob("examples/**/*.md")]


def imported_names(source):
    """Full names, also from functions and for annotations. Ruff allows no relative import."""
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def imported_parts(path):
    for name in imported_names(path.read_text()):
        package, _, part = name.partition(".")
        if package == "twisted_sipua":
            yield "phone" if not part or part[0].isupper() else part.partition(".")[0]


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


@pytest.mark.parametrize("folder", ["benchmarks", "harness"])
def test_only_tests_import_from_tests(folder):
    imports = [
        (path.name, name)
        for path in (ROOT / folder).rglob("*.py")
        for name in imported_names(path.read_text())
    ]
    assert imports and [(file, name) for file, name in imports if name.partition(".")[0] == "tests"] == []


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(), re.M)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_links_lead_somewhere(page):
    for file, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / file if file else page
        assert target.exists() and (not anchor or anchor in anchors(target)), f"{file}#{anchor}"
