"""From a filled-in run sheet to a fit: each message is true of the sheet, and its hint works."""

import itertools
import re

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
import yaml
from support import quick_share, warned

import optrial

pytestmark = pytest.mark.usefixtures("folder", "no_plots")
FACTORS = {"temp": [150, 175, 200], "time": [10, 20, 30], "oven": ["gas", "wood"]}
BAKING = {"factors": FACTORS, "model": "temp + time + oven", "runs": 18, "response": "y"}
DAYS = ["Mon", "Tue", "Wed", "Thu"]
WEEK = {"factors": {"x": [-1, 0, 1], "w": [-1, 1]}, "model": "x + w", "response": "y"}
WEEK |= {"runs": 16, "blocks": {"count": 4}}


def baked(**cells):
    """A full factorial. `temp={6: 1750}` changes the seventh run, which is row 8 of a file."""
    sheet = pd.DataFrame(itertools.product(*FACTORS.values()), columns=list(FACTORS))
    noise = np.random.default_rng(0).normal(size=18) / 2
    sheet["y"] = (20 + sheet["temp"] / 10 + sheet["time"] / 5 + noise).round(1)
    return retyped(sheet, **cells)


def retyped(sheet, **cells):
    sheet = sheet.copy()
    for name, changes in cells.items():
        sheet[name] = [changes.get(row, value) for row, value in enumerate(sheet[name])]
    return sheet


def week(labels=(1, 2, 3, 4), sizes=(4, 4, 4, 4)):
    """Runs in blocks with large effects. `w` is the same within each."""
    rng = np.random.default_rng(0)
    block = np.repeat(np.arange(len(sizes)), sizes)
    x = np.resize([-1, 0, 1], len(block))
    y = x + np.array([0, 5, -3, 9])[block] + rng.normal(size=len(block)) / 2
    names = pd.Series(labels).take(block).to_numpy()
    return pd.DataFrame({"block": names, "x": x, "w": 1 - 2 * (block % 2), "y": y.round(2)})


def run(sheet, design):
    sheet.to_csv("done.csv", index=False)
    return optrial.run({"design": design | {"fixed_runs": "done.csv"}})


def said(sheet, design):
    return " ".join(run(sheet, design).result["warnings"])


def refusal(sheet, design):
    with pytest.raises(optrial.InputError) as caught:
        run(sheet, design)
    return str(caught.value)


def fit(sheet, design):
    return optrial.optimal_design(fixed_runs=sheet, **design)


def estimates(sheet, design):
    return fit(sheet, design).coefficients[["estimate", "std_error"]].to_numpy()


def test_a_clean_sheet_has_no_warning():
    assert not said(baked(), BAKING)


@pytest.mark.parametrize(
    "temp", [FACTORS["temp"], {"min": 150, "max": 200}, {"min": 150, "max": 200, "step": 5}]
)
def test_settings_outside_the_range_are_named_with_their_rows(temp):
    design = BAKING | {"factors": FACTORS | {"temp": temp}}
    text = said(baked(temp={6: 1750, 0: 15, 1: 15}), design)
    assert "`temp` is 15 in rows 2, 3; 1750 in row 8 of done.csv" in text and "150 to 200" in text


def test_a_setting_is_judged_by_the_declared_range_with_or_without_a_fit():
    design = {"factors": {"x": {"min": 0, "max": 2 / 3}}, "where": "x < 0.5", "model": "x"}
    fit(pd.DataFrame({"x": [0, 0.6, 0.667]}), design | {"runs": 3})
    with warned("`x` is -0.001 in row 0; 0.76 in row 2"):
        fit(pd.DataFrame({"x": [-0.001, 0.6, 0.76]}), design | {"runs": 3})


def test_a_table_of_candidates_has_a_range_and_levels_too():
    design = BAKING | {"factors": None, "candidates": baked().drop(columns="y")}
    with warned("205 in row 17", "'wod' in row 3"):
        fit(baked(temp={17: 205}, oven={3: "wod"}), design)
    design["response"] = None
    fit(baked(temp={17: 205}), design)
    with warned("2000 in row 17"):
        fit(baked(temp={17: 2000}), design)


def test_an_unknown_level_is_named_with_its_row_and_the_likely_one():
    text = said(baked(oven={7: "wod"}), BAKING)
    assert "`oven` is 'wod' in row 9 of done.csv" in text and "Did you mean 'wood'?" in text
    with warned("`time` is 21 in row 2 of fixed_runs, but its levels are 10, 20, 30"):
        fit(baked(time={2: 21}), BAKING | {"model": "temp + C(time) + oven"})
    fit(baked(oven={7: "WOOD "}), BAKING | {"response": None, "model": "temp"})
    fit(baked(), BAKING | {"where": "oven == 'gas'"})


@pytest.mark.parametrize(
    ("change", "mended"),
    [
        ({"model": "temp * oven + time"}, {}),
        ({"family": "poisson", "parameters": [3, 0, 0, 0]}, {"parameters": [3, 0, 0, 0, 0]}),
    ],
)
def test_an_unknown_level_that_the_model_cannot_bear_is_refused_as_such(change, mended):
    sheet = baked(oven={7: "coal"}).round()
    design = BAKING | change | {"runs": 19}
    text = refusal(sheet, design)
    assert "'coal' in row 9" in text and "add the level to `design.factors.oven`" in text
    more = {"factors": FACTORS | {"oven": ["coal", "gas", "wood"]}}
    assert run(sheet, design | more | mended).result["design"]["new_runs"] == 1


def test_a_mistyped_truth_value_makes_no_category():
    pool = pd.DataFrame({"x": [0, 1, 0, 1], "lid": [True, True, False, False]})
    design = {"candidates": pool, "model": "x + lid", "runs": 4}
    with pytest.raises(optrial.InputError, match="'ture' in row 1"):
        fit(pool.assign(lid=["true", "ture", "false", "false"]), design)
    assert fit(pool.assign(lid=["yes", "yes", "no", "no"]), design).value == fit(pool, design).value


@pytest.mark.parametrize(
    ("cells", "words"),
    [
        ({"temp": {6: "17S"}}, "`temp` must be a number, but is '17S' in row 8 of done.csv"),
        ({"temp": dict.fromkeys(range(12), "hot")}, "'hot' in rows 2, 3, 4, 5, 6, 7 and 6 more"),
        ({"y": {2: "spilt", 5: "<1"}}, "is 'spilt' in row 4; '<1' in row 7 of done.csv"),
    ],
)
def test_words_among_numbers_are_named_and_categories_are_not_offered(cells, words):
    text = refusal(baked(**cells), BAKING)
    assert words in text and "types" not in text
    assert ("leave it empty" in text) == ("y" in cells)
    if "y" in cells:
        assert run(baked(y={2: None, 5: None}), BAKING).result["design"]["fit"]["pending"] == 2


@pytest.mark.parametrize(
    ("family", "values", "words"),
    [
        ("binomial", [0, 1, 2, 1, 0, 3], "2 in row 2; 3 in row 5"),
        ("binomial", ["yes", "no", "ys", "no", "yes", "n"], "'ys' in row 2; 'n' in row 5"),
        ("poisson", [0, 1, 2.5, 1, 0, -3], "2.5 in row 2; -3 in row 5"),
    ],
)
def test_each_impossible_response_is_quoted_with_its_own_row(family, values, words):
    design = BAKING | {"family": family, "parameters": [0, 0, 0, 0]}
    with pytest.raises(optrial.InputError, match=words):
        fit(baked()[:6].assign(y=values), design)


def test_a_column_called_count():
    sheet = baked().round().rename(columns={"y": "count"})
    assert "another name" in refusal(sheet, BAKING | {"response": "count"})
    assert "rename `count`" in refusal(sheet.assign(y=1.0), BAKING)
    unfitted = BAKING | {"response": None}
    assert "0.5 in row 2" in refusal(retyped(sheet, count={0: 0.5}), unfitted)
    assert "Rename `count`" in refusal(sheet.assign(count=10**5), unfitted)
    assert not said(sheet.rename(columns={"count": "cracks"}), BAKING | {"response": "cracks"})


def test_a_failed_fit_does_not_blame_the_wrong_thing():
    with warned("every response so far is 0"):
        fit(baked().assign(y=0), BAKING | {"family": "binomial", "parameters": [0, 0, 0, 0]})
    times = np.array([0, 100, 200, 300.0])
    sheet = pd.DataFrame({"t": times, "y": 5 * np.exp(-times / 200) + [0.1, -0.1, 0.1, 0]})
    design = {
        "factors": {"t": [0, 0.05, 0.1, 0.2, 300]},
        "mean": "a * exp(-k * t)",
        "response": "y",
    }
    with warned("at these guesses the 4 responses so far cannot estimate k", maybe=["rounded"]):
        fit(sheet, design | {"parameters": {"a": 1, "k": 10}, "runs": 5})
    assert fit(sheet, design | {"parameters": {"a": 1, "k": 0.01}, "runs": 5}).fit["fitted"]


@pytest.mark.parametrize(
    "labels",
    [
        DAYS,
        ["Day 1", "Day 2", "Day 3", "Day 4"],
        ["Day 12", "Day 3", "Day 1", "Day 40"],
        [1, 2, 3, "Thu"],
        [0, 1, 2, 3],
        [101, 102, 103, 104],
        ["01", "02", "03", "04"],
        ["03/04/2025", "04/04/2025", "05/04/2025", "06/04/2025"],
        pd.date_range("2025-04-03", periods=4),
    ],
    ids=lambda labels: str(labels[0]),
)
@pytest.mark.parametrize("sizes", [(4, 4, 4, 4), (3, 4, 3, 4)])
def test_blocks_may_have_any_labels_and_the_rows_any_order(labels, sizes):
    sheet = week(labels, sizes).sample(frac=1, random_state=1)
    design = WEEK | {"model": "x", "runs": sum(sizes), "blocks": {"count": 4, "fixed": True}}
    peer = smf.ols("y ~ x + C(block)", week(sizes=sizes)).fit()
    expected = [[peer.params["x"], peer.bse["x"]]]
    assert estimates(sheet, design) == pytest.approx(np.array(expected))


@pytest.mark.parametrize(
    "labels", quick_share([DAYS, [101, 102], ["Day 2", "Day 1"], ["Day 3", "Day 4"]], 2)
)
def test_a_study_in_named_blocks_goes_on_from_its_own_run_sheet(labels):
    design = WEEK | {"batch": 6}
    sheet = week(labels[:2], (4, 3))
    for made in (7, 13):
        done = run(sheet, design)
        after = pd.read_csv(done.out / "run_sheet.csv", dtype={"block": str})
        kept = after[after["fixed"]].sort_values("y")
        assert kept["block"].tolist() == sheet.sort_values("y")["block"].astype(str).tolist()
        assert len(kept) == made and after["block"].value_counts().max() == 4
        sheet = after.assign(y=after["y"].fillna(after["x"] + np.sin(after.index)))
    assert after["block"].value_counts().tolist() == [4, 4, 4, 4]


def test_a_slip_in_a_label_is_named():
    text = refusal(retyped(week(DAYS), block={5: "Teu"}), WEEK)
    assert "5 different values" in text and "'Teu' in row 7 of done.csv" in text
    text = said(retyped(week(DAYS)[:8], block={5: "Teu"}), WEEK)
    assert "'Teu' in row 7 of done.csv alone" in text and "meant 'Tue'" in text
    assert not said(week(["Day 1", "Day 2"], (3, 1)), WEEK | {"model": "x"})
    for slip in (22, "l"):
        text = refusal(retyped(week()[:8], block={5: slip}), WEEK)
        assert f"'{slip}' in row 7 of done.csv" in text and "from 1 to 4" in text
    assert "missing in row 7" in refusal(retyped(week(DAYS), block={5: None}), WEEK)
    lots = week([101, 102], (4, 1))
    run(lots.assign(block="lot " + lots["block"].astype(str)), WEEK)


@pytest.mark.parametrize("labels", [DAYS, [1, 2, 3, 4]])
@pytest.mark.parametrize(
    ("sizes", "blocks"),
    [((5, 3, 4, 4), {"count": 4}), ((3, 6), {"sizes": [4] * 4}), ((7, 7), {"count": 4}),
     ((8, 8), {"count": 4})],
)  # fmt: skip
def test_an_overfull_block_is_told_the_sizes_that_would_do(labels, sizes, blocks):
    sheet = week(labels, sizes)
    text = refusal(sheet, WEEK | {"blocks": blocks})
    fullest = labels[np.argmax(sizes)]
    rows = ", ".join(map(str, sheet.index[sheet["block"] == fullest] + 2))
    assert f"{max(sizes)} runs in block {fullest}, which holds 4: rows {rows} of" in text
    hints = yaml.safe_load("\n".join(re.findall(r"`((?:sizes|runs): [^`]*)`", text)))
    design = WEEK | {"blocks": {"sizes": hints["sizes"]}, "runs": hints.get("runs", 16)}
    with warned(maybe=["variance between blocks"]):
        assert fit(sheet, design | {"method": "exchange"}).fit["fitted"]


def test_with_power_an_overfull_block_is_told_the_runs_instead():
    sheet = week(DAYS, (5, 3))
    design = WEEK | {"power": 0.5, "effect_size": 3}
    assert "raise `runs` to 20" in refusal(sheet, design)
    with warned(maybe=["variance between blocks"]):
        assert fit(sheet, design | {"runs": 20}).fit["fitted"]


def test_a_hard_factor_that_varies_is_quoted_under_its_blocks_own_name():
    design = WEEK | {"hard_to_change": "w"}
    text = refusal(retyped(week(DAYS), w={5: 1}), design)
    assert "block Tue: it is -1 in rows 6, 8, 9; 1 in row 7" in text and "a column" not in text
    assert not said(week(DAYS), design)
    unlabelled = week().drop(columns="block").sort_values("x")
    assert "in a column `block`" in refusal(unlabelled, design)


@pytest.mark.parametrize("labels", [DAYS, [1, 2, 3, 4]])
@pytest.mark.parametrize("made", [16, 15, 8])
def test_a_fit_is_refused_if_another_column_contradicts_the_order(labels, made):
    whole = week(labels)[:made]
    sheet = whole.sort_values("x").rename(columns={"block": "day"})
    assert "`day` puts them into other groups" in refusal(sheet, WEEK)
    followed = sheet.rename(columns={"day": "block"})
    given = WEEK | {"model": "x", "batch": 1}
    assert estimates(followed, given) == pytest.approx(estimates(whole, given))


@pytest.mark.parametrize(
    ("sheet", "change"),
    [
        (week(DAYS).rename(columns={"block": "day"}), {}),
        (week().drop(columns="block").assign(day=np.resize(DAYS[:3], 16)), {}),
        (week().drop(columns="block").assign(note=["late", None, None, None] * 4), {}),
        (week().drop(columns="block").assign(day=DAYS * 4), {"response": None}),
        (week().drop(columns="block").assign(day=DAYS * 4, y=np.nan), {}),
        (
            week().drop(columns="block").assign(g=list("abcd") * 4),
            {"factors": WEEK["factors"] | {"g": list("abcd")}},
        ),
    ],
    ids=["agrees", "other sizes", "a note", "no fit", "no results yet", "a factor"],
)
def test_otherwise_the_order_is_used_with_a_warning(sheet, change):
    with warned("fill the first blocks"):
        found = fit(sheet, WEEK | change)
    assert found.table.groupby("block")["w"].nunique().eq(1).all()


def test_a_first_batch_that_is_too_small_for_its_blocks_is_told_so():
    design = WEEK | {"model": "quadratic(x) + w", "blocks": {"count": 4, "fixed": True}}
    with pytest.raises(optrial.InputError, match=r"at least 4 runs, but there are 3.*`batch`"):
        fit(None, design | {"batch": 3})
    assert fit(None, design | {"batch": 4}).runs == 4
    with pytest.raises(optrial.InputError, match="A first `batch` must reach"):
        fit(None, WEEK | {"hard_to_change": "w", "batch": 4})
    assert fit(None, WEEK | {"hard_to_change": "w", "batch": 12}).runs == 12
