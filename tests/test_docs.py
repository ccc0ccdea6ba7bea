"""The examples in the README, docs/ and conf/ run, and the generated pages are current."""

import re
import runpy
import shlex
from pathlib import Path

import pytest
from support import ROOT, cli

import optrial
from optrial.cli.examples import copy_example, example_texts


def blocks(page, language):
    return re.findall(
        rf"```{language}\n(.*?)```", (ROOT / page).read_text(encoding="utf-8"), re.DOTALL
    )


def test_the_readmes_example_prints_what_it_shows(folder):
    Path("curve.yaml").write_text(blocks("README.md", "yaml")[0])
    for session in blocks("README.md", "console")[0].split("$ ")[1:]:
        command, *shown = session.splitlines()
        program, *arguments = shlex.split(command)
        printed = cli(*arguments).stdout if program == "optrial" else Path(*arguments).read_text()
        without_id = [
            re.sub(r"\d{8}-\d{6}-\w{6}", "", text) for text in (printed.strip(), "\n".join(shown))
        ]
        assert without_id[0] == without_id[1]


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


def test_links_between_pages_lead_somewhere():
    for page in [ROOT / "README.md", *ROOT.glob("docs/*.md")]:
        for target in re.findall(r"\]\(([\w./]+)", page.read_text(encoding="utf-8")):
            assert (page.parent / target).exists(), f"{page.name} links to {target}"
