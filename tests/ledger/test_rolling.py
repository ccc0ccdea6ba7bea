"""Under `keep_earlier` nobody moves, and all waves are analysed."""

import shutil
import subprocess
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import yaml
from support import OPTRIAL, arms, cli, command, computed, enrol, households, weekly, write_spec

import optrial

pytestmark = pytest.mark.usefixtures("folder", "no_plots")
LEDGER = Path("weekly.ledger/ledger.csv")


@pytest.fixture
def first():
    enrol(20)
    done = optrial.run(weekly())
    assert "No earlier assignment was found" in repr(done)
    enrol(30)
    return arms(done)


def kept(first, done):
    return arms(done)[first.index].equals(first)


def test_the_ledger_says_who_got_what_when_and_from_which_draws(first):
    before, done = LEDGER.read_bytes(), optrial.run("weekly.yaml")
    assert LEDGER.read_bytes().startswith(before) and "No earlier" not in repr(done)
    ledger = pd.read_csv(LEDGER, index_col="id", parse_dates=["assigned_at"])
    assert ledger["treated"].equals(arms(done)) and (ledger["probability"] == 0.5).all()
    assert ledger["wave"].tolist() == [1] * 20 + [2] * 10 and ledger["run"].iloc[-1] == done.id
    for (file, draw), wave in ledger.groupby(["randomization", "draw"]):
        draws = pd.read_parquet(LEDGER.parent / file)
        assert (wave.index.isin(draws["id"][draws["draw"] == draw]) == wave["treated"]).all()
    assert not computed(optrial.run("weekly.yaml").result) and len(pd.read_csv(LEDGER)) == 30


def test_it_is_found_from_another_folder_with_another_store(first, folder, monkeypatch):
    (folder / "elsewhere").mkdir()
    monkeypatch.chdir(folder / "elsewhere")
    assert kept(first, optrial.run("../weekly.yaml", refresh=["all"]))


def test_what_ifs_read_it_and_never_advance_it(first):
    before = LEDGER.read_bytes()
    tried = optrial.run("weekly.yaml", changes={"seed": 5, "assign.model": "age"})
    assert kept(first, tried) and "Do not act on them" in tried.result["warnings"][-1]
    afresh = optrial.run("weekly.yaml", changes={"assign.keep_earlier": False})
    assert "It would move" in afresh.result["warnings"][-1]
    spec = yaml.safe_load(Path("weekly.yaml").read_text())
    sweep = optrial.run(write_spec("weekly.yaml", spec | {"sweep": {"seed": [1, 2]}}))
    assert pd.read_csv(sweep.out / "2/assignment.csv")["treated"][:20].tolist() == first.tolist()
    assert LEDGER.read_bytes() == before and kept(first, optrial.run(weekly()))


def test_a_renamed_study_is_refused_until_its_ledger_follows(first):
    Path("weekly.yaml").rename("renamed.yaml")
    with pytest.raises(optrial.InputError, match=r"name: weekly.*renamed\.ledger.*--reassign"):
        optrial.run("renamed.yaml", store="new")
    assert not Path("renamed.ledger").exists()
    Path("weekly.ledger").rename("renamed.ledger")
    assert kept(first, optrial.run("renamed.yaml", store="new"))


def test_another_study_whose_ids_recur_is_not_taken_for_it(first):
    enrol(20, "others.csv")
    assert not optrial.run(weekly("other.yaml", units="others.csv")).result["warnings"]


def test_only_reassign_moves_anybody_and_it_says_how_many(first):
    before = LEDGER.read_bytes()
    with pytest.raises(optrial.InputError, match=r"Without `keep_earlier`.*--reassign"):
        optrial.run(weekly(keep_earlier=False))
    said = cli("run", weekly(), "--reassign").stderr
    after = arms(optrial.run("weekly.yaml"))
    assert f"moves {(after[first.index] != first).sum()} of the 20 units" in said
    assert LEDGER.read_bytes().startswith(before)
    assert pd.read_csv(LEDGER)["event"].tolist() == ["first"] * 20 + ["reassigned"] * 30


def test_an_edited_table_moves_nobody_and_a_damaged_entry_stops_the_run(first):
    pd.read_csv(LEDGER).assign(treated=1).to_csv(LEDGER, index=False)
    assert kept(first, optrial.run("weekly.yaml"))
    assert pd.read_csv("weekly.ledger/ledger.edited.csv")["treated"].all()
    next(Path("weekly.ledger/entries").glob("*.csv")).write_text("")
    with pytest.raises(optrial.OptrialError, match="is damaged"):
        optrial.run("weekly.yaml")


def test_a_lost_ledger_is_rebuilt_from_the_store(first):
    optrial.run("weekly.yaml")
    before = LEDGER.read_bytes()
    shutil.rmtree(LEDGER.parent)
    optrial.run("weekly.yaml")
    assert LEDGER.read_bytes() == before


def test_runs_at_once_with_stores_of_their_own_assign_each_unit_once(first):
    commands = [[OPTRIAL, "run", "weekly.yaml", "--store", s, "--out", f"{s}-out"] for s in "abc"]
    crowd = [subprocess.Popen(command, stdout=subprocess.DEVNULL) for command in commands]
    assert not any(process.wait() for process in crowd)
    assert pd.read_csv(LEDGER)["id"].tolist() == households(30)["household"].tolist()
    assert len({Path(f"{s}-out/assignment.csv").read_bytes() for s in "abc"}) == 1


@pytest.mark.parametrize("draws", [200, 0])
def test_lone_arrivals_have_the_share_as_their_probability_even_with_a_seed(draws):
    spec = yaml.safe_load(weekly(treated_share=0.3, draws=draws).read_text()) | {"seed": 1}
    for count in range(20, 45):
        enrol(count)
        done = optrial.run(spec)
    table = pd.read_csv(done.out / "assignment.csv")
    assert table["treated"][:20].sum() == 6 and 2 <= table["treated"][20:].sum() <= 13
    assert not draws or table["probability"][20:].tolist() == [0.3] * 24


def test_three_waves_are_analysed_together_and_cover_after_a_covariate_is_corrected():
    units = households(120).assign(noise=np.random.default_rng(0).normal(size=120))
    spec = yaml.safe_load(weekly(draws=2000).read_text())
    for count in (50, 80, 120):
        units.head(count).to_csv("units.csv", index=False)
        given = arms(optrial.run(spec))
    units.loc[3, "income"] += 10
    units.assign(z=given.to_numpy(), y=units["age"] + 2 * given.to_numpy()).to_csv(
        "units.csv", index=False
    )
    guess = "income / 20 + noise"
    rehearsal = {"outcomes": [f"{guess} + 1", guess], "draws": 1000}
    spec["variance"] = {"treatment": "z", "outcome": "y", "simulate": rehearsal}
    result = optrial.run(spec, store="another").result["variance"]
    assert result["units"] == 120 and result["interval"][0] < 2 < result["interval"][1]
    assert result["simulation"][0]["coverage"] > 0.93
    assert "Verified." in command("verify", "--store", "another").stdout


def test_the_covariance_of_waves_is_that_of_all_their_combinations():
    units = households(12).assign(home=[0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 9, 0])
    spec = yaml.safe_load(weekly(model="1", clusters="home", treated_share=0.4).read_text())
    for count in (6, 12):
        units.head(count).to_csv("units.csv", index=False)
        done = optrial.run(spec | {"name": "weekly", "variance": {"estimator": "horvitz_thompson"}})
    ledger, waves = pd.read_csv(LEDGER), []
    for file in ledger["randomization"].unique():
        draws = pd.read_parquet(LEDGER.parent / file)
        waves.append(
            pd.crosstab(draws["draw"], draws["id"]).reindex(columns=ledger["id"]).fillna(0)
        )
    first, second = (wave.to_numpy() for wave in waves)
    table = np.hstack([np.repeat(first[:, :6], 200, axis=0), np.tile(second[:, 6:], (200, 1))])
    table[:, 11] = table[:, 0]  # the late member of the first home
    weights = np.hstack([table / table.mean(axis=0), (table - 1) / (1 - table.mean(axis=0))])
    entries, expected = pd.read_parquet(done.out / "covariance.parquet"), np.cov(weights.T, ddof=0)
    assert entries["value"].to_numpy() == pytest.approx(expected[entries["row"], entries["col"]])
    assert ledger["probability"].to_numpy() == pytest.approx(table.mean(axis=0))


def test_a_pin_says_which_arrivals_it_leaves_out(first):
    pinned = {"pin.assign": pd.read_csv(LEDGER)["run"][0]}
    done = optrial.run("weekly.yaml", changes=pinned)
    assert len(arms(done)) == 20 and "leaves out 10 units" in done.result["warnings"][-1]


def test_a_what_if_that_would_move_people_leaves_their_file_alone(first):
    real = optrial.run("weekly.yaml")
    before = (real.out / "assignment.csv").read_bytes()
    tried = optrial.run("weekly.yaml", changes={"seed": 3}, reassign=True)
    assert (
        tried.out == real.out / "what-if" and (real.out / "assignment.csv").read_bytes() == before
    )


@pytest.mark.parametrize("store", [".optrial", "another"])
def test_a_ledger_that_lost_its_last_entry_is_refused(first, store):
    later = arms(optrial.run("weekly.yaml"))
    Path("weekly.ledger/entries/000002.json").unlink()
    if store == ".optrial":
        LEDGER.unlink()
    enrol(40)
    with pytest.raises(optrial.InputError, match="has lost entries"):
        optrial.run("weekly.yaml", store=store)
    command("gc", "--keep", 1)
    shutil.rmtree("weekly.ledger")
    assert kept(later, optrial.run("weekly.yaml"))


def test_other_units_without_keep_earlier_cannot_end_the_trial(first):
    households(60).tail(20).to_csv("pilot.csv", index=False)
    with pytest.raises(optrial.InputError, match="would forget 20 units"):
        optrial.run(weekly(units="pilot.csv", keep_earlier=False))


def test_a_pin_cannot_deliver_what_the_ledger_lacks(first):
    tried = optrial.run("weekly.yaml", changes={"seed": 5})
    spec = yaml.safe_load(Path("weekly.yaml").read_text()) | {"pin": {"assign": tried.id}}
    with pytest.raises(optrial.InputError, match="10 that the ledger lacks"):
        optrial.run(write_spec("weekly.yaml", spec))


def test_a_spec_of_the_same_name_elsewhere_does_not_take_the_ledger(first):
    Path("south").mkdir()
    households(60).tail(20).to_csv("south/units.csv", index=False)
    assert "No earlier assignment" in repr(optrial.run(weekly("south/weekly.yaml"), out="o"))


def test_windows_line_ends_do_not_damage_it(first):
    for path in LEDGER.parent.rglob("*.csv"):
        path.write_bytes(path.read_bytes().replace(b"\n", b"\r\n"))
    done = optrial.run("weekly.yaml")
    assert kept(first, done) and not done.result["warnings"]


def test_corrections_and_a_new_category_never_stop_it():
    settings = {"model": "age + kind", "strata": "site", "draws": 0}
    units = households(21).assign(kind="usual", site=np.arange(21) % 2)
    units.head(20).to_csv("units.csv", index=False)
    first = arms(optrial.run(weekly(**settings)))
    treated = np.flatnonzero(first)
    units.loc[treated, "site"], units.loc[treated[:2], "kind"], units.loc[20, "kind"] = 0, "x", "y"
    units.to_csv("units.csv", index=False)
    done = optrial.run("weekly.yaml")
    assert kept(first, done) and "kind[y] is left out" in " ".join(done.result["warnings"])


def test_a_count_that_is_used_up_is_announced():
    for count in (20, 24):
        enrol(count)
        done = optrial.run(weekly(treated=10))
    assert "without a chance of the other arm" in done.result["warnings"][0]
