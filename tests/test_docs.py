"""The examples in the README, docs/ and conf/ run, and the generated pages are current."""

import re
import runpy
import shlex
from pathlib import Path

import pytest
from support import ROOT, cli, command

import optrial
from optrial.cli.examples import copy_example, example_texts

OUTPUTS = runpy.run_path(str(ROOT / "scripts/write_outputs.py"))
PAGES = [ROOT / "README.md", *ROOT.glob("docs/*.md")]


def blocks(page, language):
    return re.findall(
        rf"```{language}\n(.*?)```", (ROOT / page).read_text(encoding="utf-8"), re.DOTALL
    )


def without_run_ids(text):
    return re.sub(r"\d{8}-\d{6}-\w{6}", "", text)


def printed_by(line):
    """What a shell would print. A plain optrial command runs in this process, which is quicker."""
    program, *arguments = shlex.split(line)
    if program == "optrial" and not {"|", ">"} & set(arguments):
        return command(*arguments).stdout
    return OUTPUTS["shell"](line)


def test_the_readmes_example_prints_what_it_shows(folder):
    shown = (ROOT / "README.md").read_text(encoding="utf-8")
    assert without_run_ids(OUTPUTS["followed"](shown)) == without_run_ids(shown)
    assert Path("results/curve/design.csv").exists()


# The pages that make draws take longest.
WALK_THROUGHS = [
    pytest.param(page.name, marks=pytest.mark.long)
    if re.search("draws[:=]", page.read_text("utf-8"))
    else page.name
    for page in OUTPUTS["pages"]()[1:]
]


@pytest.mark.parametrize("page", WALK_THROUGHS)
def test_each_walk_through_prints_what_it_shows(folder, page):
    shown = (ROOT / "docs" / page).read_text(encoding="utf-8")
    assert blocks(f"docs/{page}", "console") or blocks(f"docs/{page}", "text")
    real = OUTPUTS["followed"](shown, printed_by)
    assert without_run_ids(real) == without_run_ids(shown), "run scripts/write_outputs.py"


def test_the_python_page_runs(folder):
    names = {}
    exec("\n".join(blocks("docs/python.md", "python")), names)
    assert names["effect"].interval[0] < 2 < names["effect"].interval[1]


TRUE_EFFECTS = {"study": 1, "paired_trial": 4, "network": 3}


@pytest.mark.parametrize("name", example_texts())
def test_every_example_runs_where_init_puts_it(folder, name):
    result = optrial.run(copy_example(name, folder)[0]).result
    design = result.get("design", {"status": "optimal"})
    assert not result["warnings"]
    unproven = name in ("mixture", "dose_response")
    assert design["efficiency"] > 0.9 if unproven else design["status"] == "optimal"
    assign = result.get("assign", {"efficiency": 1})
    # Unequal arms with level probabilities cannot give the small ones the extreme units.
    assert assign["efficiency"] > (0.9 if "arms" in assign else 0.99)
    if name in TRUE_EFFECTS:
        low, high = result["variance"]["interval"]
        assert result["variance"]["admissible"] and low < TRUE_EFFECTS[name] < high


def test_init_never_replaces_a_changed_file(folder):
    cli("init")
    Path("study.yaml").write_text("mine")
    assert "would be replaced" in cli("init", status=2).stderr
    assert Path("study.yaml").read_text() == "mine"


def test_the_spec_reference_and_the_schema_are_current():
    writer = runpy.run_path(str(ROOT / "scripts/write_reference.py"))
    for page, text in (
        ("spec.md", writer["reference"]()),
        ("spec.schema.json", writer["schema"]()),
    ):
        assert (ROOT / "docs" / page).read_text(encoding="utf-8") == text, "run `make docs`"


def test_the_spec_reference_gives_each_section_a_heading_of_its_own():
    headings = re.findall(r"^## .*", (ROOT / "docs/spec.md").read_text("utf-8"), re.MULTILINE)
    assert len(set(headings)) == len(headings)


def anchors(page):
    """The fragments that GitHub makes from a page's headings."""
    headings = re.findall(r"^#+ (.*)", page.read_text(encoding="utf-8"), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def test_links_between_pages_lead_somewhere():
    for page in PAGES:
        for path, anchor in re.findall(r"\]\(([\w./-]*)#?([\w-]*)", page.read_text("utf-8")):
            target = page.parent / path if path else page
            assert target.exists(), f"{page.name} links to {path}"
            assert not anchor or anchor in anchors(target), f"{page.name} links to #{anchor}"


def test_the_readme_lists_every_page():
    listed = re.findall(r"\]\(docs/([\w-]+\.md)\)", (ROOT / "README.md").read_text("utf-8"))
    assert set(listed) == {page.name for page in PAGES[1:]}
