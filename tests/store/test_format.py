"""format1.zip is a store that the first release wrote. Never regenerate it: migrate instead."""

import json
import shutil
from pathlib import Path

import pandas as pd
import pytest
from support import add_outcomes, cli

import optrial


@pytest.fixture
def stored(folder):
    shutil.unpack_archive(Path(__file__).with_name("format1.zip"), ".optrial")
    return next(Path(".optrial/runs").glob("*.json")).stem


def test_a_stored_run_is_listed_verified_and_written_out(stored):
    assert "completed" in cli("runs").stdout
    assert "admissibility certificate" in cli("verify", stored).stdout
    cli("show", stored, "--out", "out")
    assert json.loads(Path("out/result.json").read_text())["variance"]["estimate"] == pytest.approx(
        2, abs=0.1
    )
    assert pd.read_parquet("out/assignment.parquet")["treated"].sum() == 8


def test_its_design_and_draws_can_be_pinned_and_analysed(stored):
    spec = {"pin": {"design": stored, "assign": stored}, "variance": {"model": "age"}}
    outcomes = add_outcomes(optrial.run(spec).out, "later.csv")
    assert optrial.run(spec, changes=outcomes).result["variance"]["estimate"] == pytest.approx(
        2, abs=0.1
    )


def test_a_newer_format_is_refused(stored):
    Path(".optrial/format.json").write_text('{"format": 2}')
    assert "Upgrade optrial" in cli("runs", status=2).stderr
