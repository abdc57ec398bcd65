import re

from tests.support.docs import ROOT


def test_each_test_file_that_the_page_names_exists():
    rows = [line for line in (ROOT / "docs/standards.md").read_text().splitlines() if line.startswith("| ")]
    files = {name for row in rows for name in re.findall(r"`(\w+/[\w/.]*)`", row.split("|")[-2])}
    assert len(files) > 20
    assert [name for name in files if not (ROOT / "tests" / name).exists()] == []
