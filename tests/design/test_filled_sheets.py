"""From a delivered run sheet to its analysis, with cells as people type them."""

import re
import shutil

import numpy as np
import pandas as pd
import pytest
from support import command, computed, warned, write_spec

import optrial

pytestmark = pytest.mark.usefixtures("no_plots")
FACTORS = {"flow": [30, 37.5, 45], "dose": ["250 mg", "500 mg"]}
DESIGN = {"factors": FACTORS, "model": "flow + dose", "runs": 8, "response": ["log(y)", "z"]}


def test_a_sheet_that_was_filled_in_where_it_lies_is_analysed_by_following_the_advice(folder):
    spec = write_spec("trial.yaml", {"design": DESIGN})
    path = optrial.run(spec).out / "run_sheet.csv"
    sheet = pd.read_csv(path)
    assert set(sheet.columns) == {"run", "flow", "dose", "y", "z"}
    y = np.exp(sheet["flow"] / 30 + np.arange(8) % 3 / 100).round(3)
    typed = {"flow": sheet["flow"].map("{} kg/h".format), "y": y.map("{} g".format)}
    sheet.assign(**typed, z=[None, *range(7)]).to_csv(path, index=False)

    (advice,) = (text for text in optrial.run(spec).result["warnings"] if "did not read" in text)
    source, name = re.search(r"did not read (\S+)\. .* add `fixed_runs: (\S+)`", advice).groups()
    shutil.copy(source, name)
    done = optrial.run(spec := write_spec("trial.yaml", {"design": DESIGN | {"fixed_runs": name}}))
    assert not any("did not read" in text for text in done.result["warnings"])
    assert pd.read_csv(done.out / "fit_summary.csv")["runs"].tolist() == [8, 7]
    assert pd.read_csv(done.out / "anova.csv")["estimate"][0] == pytest.approx(0.25, abs=0.01)
    assert pd.read_csv(done.out / "best.csv")["dose"][0] in FACTORS["dose"]
    assert "anova table, best table" in command("verify", "latest").stdout

    changes = {"design.reduce": "backward", "design.goal": {"y": {"best": 3, "high": 4}}}
    assert computed(optrial.run(spec, changes=changes).result) == {"design.describe", "report"}


def analysed(**columns):
    runs = pd.DataFrame({"flow": [30, 45, 30, 45], "y": [1.0, 2.5, 1.2, 2.4]} | columns)
    return optrial.fit_runs(runs, "y", model="flow", factors={"flow": {"min": 30, "max": 45}})


@pytest.mark.parametrize(
    "columns",
    [
        {"flow": ["30 kg/h", "45kg/h", "30.0 KG/H", "45 kg / h"]},
        {"flow": ["30 °C", "45°C", "30", "45"]},
        {"y": ["1 Shore", "2,5 Shore", "1,2 Shore", "2,4 Shore"]},
        {"y": ["1e0 mm2", "2.5 mm2", "1.2", "2.4 mm2"]},
    ],
)
def test_one_unit_after_the_numbers_is_read_and_named(columns):
    with warned("were read as numbers in"):
        found = analysed(**columns)
    pd.testing.assert_frame_equal(found.coefficients, analysed().coefficients)


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"flow": ["30 kg/h", "45 kg/h", "30 kg/h", "0.75 kg/min"]}, r"mixed units.*in row 3"),
        ({"y": ["1 mW", "2.5 mW", "1.2 MW", "2.4 mW"]}, "mixed units"),
        ({"y": ["1 g", "2,500 g", "1,200 g", "2,400 g"]}, "decimals or thousands"),
        ({"y": ["1", "2.5 leaked", "1.2", "2.4"]}, "'2.5 leaked' in row 1"),
        ({"y": ["1 g", "lost", "1.2 g", "2.4 g"]}, "'lost' in row 1"),
    ],
)
def test_mixed_units_and_notes_are_refused(columns, message):
    with pytest.raises(optrial.InputError, match=message):
        analysed(**columns)


def test_percentages_follow_a_factors_range_and_a_response_says_how_it_was_read(folder):
    (folder / "done.csv").write_text("flow;y\n30 %;80,5 %\n45 %;90 %\n30 %;81,5 %\n45 %;92 %\n")
    design = {"factors": {"flow": [30, 45]}, "model": "flow", "runs": 4, "response": "y"}
    done = optrial.run(write_spec("t.yaml", {"design": design | {"fixed_runs": "done.csv"}}))
    assert pd.read_csv(done.out / "fit.csv")["estimate"][1] == pytest.approx(0.1 / 15)
    assert "30% is 0.3" in "".join(done.result["warnings"])
    runs = pd.DataFrame({"flow": ["30%", "45%", "30%"], "y": [1, 2, 1.1]})
    assert optrial.fit_runs(runs, "y", model="flow").best["flow"][0] == 0.45
