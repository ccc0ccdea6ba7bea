"""Without `keep_earlier`, a delivered assignment stays until its settings or units change."""

from pathlib import Path

import pandas as pd
import pytest
from support import arms, cli, command, computed, enrol, households, weekly

import optrial
from optrial.assign.steps import search
from optrial.tasks.stage import Stage

pytestmark = pytest.mark.usefixtures("folder", "no_plots")


@pytest.fixture
def first(monkeypatch):
    """An assignment, and then a release with other keys and other draws."""
    enrol(40)
    delivered = arms(optrial.run(weekly("trial.yaml", keep_earlier=False)))
    stream = search.stream
    monkeypatch.setattr(search, "stream", lambda seed, purpose: stream(seed + 1, purpose))
    monkeypatch.setattr(Stage, "code", "upgraded")
    return delivered


def test_it_survives_an_upgrade_gc_and_the_loss_of_the_store(first):
    optrial.run("trial.yaml", changes={"assign.model": "age"})
    command("gc", "--keep", 1)
    for store in (".optrial", "new"):
        done = optrial.run("trial.yaml", store=store)
        assert arms(done).equals(first) and "delivered before" in repr(done)
    assert len(pd.read_csv("trial.ledger/ledger.csv")) == 40


def test_sorting_the_file_adding_outcomes_and_more_time_move_nobody(first):
    units = households(40).assign(z=first.to_numpy(), y=lambda t: t["age"] + 2 * t["z"])
    units.sort_values("income").to_csv("units.csv", index=False)
    weekly("trial.yaml", keep_earlier=False, time_limit=99)
    with Path("trial.yaml").open("a") as spec:
        spec.write("variance: {treatment: z, outcome: y, estimator: aipw, model: age}\n")
    for _ in range(2):
        done = optrial.run("trial.yaml")
        assert arms(done).equals(first) and done.result["variance"]["estimate"] == pytest.approx(2)
    assert not computed(done.result) and "Verified." in cli("verify").stdout


@pytest.mark.parametrize("cause", ["refresh", "a covariate", "a setting"])
def test_a_new_assignment_says_how_many_moved(first, cause):
    if cause == "a covariate":
        households(40).assign(age=lambda t: t["age"][::-1].to_numpy()).to_csv(
            "units.csv", index=False
        )
    if cause == "a setting":
        weekly("trial.yaml", keep_earlier=False, treated=15)
    done = optrial.run("trial.yaml", refresh=["assign"] * (cause == "refresh"))
    moved = (arms(done) != first).sum()
    assert moved == done.result["assign"]["ledger"]["moved"] > 0
    assert f"moves {moved} of the 40 units" in done.result["warnings"][-1]
    assert arms(optrial.run("trial.yaml")).equals(arms(done))


def test_studies_without_a_seed_get_their_own_picks_and_keep_them(folder):
    enrol(40)

    def picked(name, where="."):
        spec = weekly(
            Path(where, f"{name}.yaml"), keep_earlier=False, units=str(folder / "units.csv")
        )
        return tuple(arms(optrial.run(spec, store=Path(where, "store"))))

    Path("clone").mkdir()
    assert len({picked(name) for name in "abc"}) == 3 and picked("a", "clone") == picked("a")
