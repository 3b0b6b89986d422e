import re

from cases import ROOT

import fringecal


def test_the_manual_lists_the_public_names_and_its_example_runs():
    page = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    assert all(f" `{name}" in page for name in fringecal.__all__)
    names = {}
    exec(re.search(r"```python\n(.*?)```", page, re.DOTALL)[1], names)
    assert abs(names["error"] / names["solution"].sigma.horn_position).max() < 5


def test_the_page_on_the_code_names_files_that_exist_and_its_example_runs():
    page = (ROOT / "docs" / "code.md").read_text(encoding="utf-8")
    for name in re.findall(r"`([\w/]+\.py)`", page):
        assert (ROOT / name).exists() or (ROOT / "src" / "fringecal" / name).exists(), name
    names = {}
    exec(re.search(r"```python\n(.*?)```", page, re.DOTALL)[1], names)
    further = names["solution"].further
    assert abs(further["fading"]) < 4 * further["fading_sigma"] < 1e-4


def test_links_lead_somewhere():
    for page in (ROOT / "README.md", *(ROOT / "docs").glob("*.md")):
        for target in re.findall(r"\]\(([^)#]+)", page.read_text(encoding="utf-8")):
            assert (page.parent / target).exists(), f"{page.name}: {target}"
