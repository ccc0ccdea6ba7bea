"""A correction to how tables are read moves nobody whom an earlier release assigned."""

import re
from contextlib import contextmanager

import numpy as np
import pandas as pd
import pytest
from support import cli, households, write_spec

import optrial
from optrial.store.store import Store
from optrial.tables import column_types, read
from optrial.tasks.stage import Stage

pytestmark = pytest.mark.usefixtures("folder", "no_plots")

UNITS = households(24)[["household", "age"]].assign(dose=np.float32([0.1, 0.2, 0.3] * 8))
ASSIGN = {"units": "units.parquet", "model": "age", "draws": 50, "relaxations": []}


@contextmanager
def earlier_release():
    """Its reader lacked these corrections, and left no note of any."""
    add = Store.add

    def without_the_note(store, key, output, *rest):
        output.notes.pop("corrected", None)
        return add(store, key, output, *rest)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Stage, "code", "earlier")
        patch.setattr(Store, "add", without_the_note)
        patch.setattr(column_types, "as_shown", lambda values: values)
        patch.setattr(read, "with_index_as_columns", lambda frame: frame.reset_index(drop=True))
        yield patch


def assigned(units, earlier=False, **settings):
    units.to_parquet("units.parquet")
    spec = write_spec("trial.yaml", {"assign": ASSIGN | settings})
    with earlier_release() if earlier else pytest.MonkeyPatch.context():
        done = optrial.run(spec)
    return pd.read_csv(done.out / "assignment.csv")["treated"], done.result["warnings"]


@pytest.mark.parametrize(
    ("units", "settings"),
    [
        (UNITS, {"where": "dose <= 0.2"}),
        (UNITS.rename(columns={"household": "id"}).set_index(["dose", "id"]), {}),
    ],
    ids=["single precision", "an index"],
)
def test_it_is_kept_for_the_same_file_and_refused_for_another(units, settings):
    before = assigned(units, earlier=True, **settings)[0]
    again, said = assigned(units, **settings)
    assert again.equals(before) and "kept as it was delivered" in said[-1]
    with pytest.raises(optrial.InputError, match=r"is now|are now.*`--reassign`") as error:
        assigned(units.assign(outcome=1.0), **settings)
    pinned = re.search(r"pin: {assign: (\S+)}", str(error.value))[1]
    done = optrial.run("trial.yaml", changes={"pin.assign": pinned})
    assert pd.read_csv(done.out / "assignment.csv")["treated"].equals(before)
    cli("run", "trial.yaml", "--reassign", "--no-server")
    assert "reassigned" in set(pd.read_csv("trial.ledger/ledger.csv")["event"])


def test_a_covariate_that_only_gained_digits_keeps_the_assignment():
    before = assigned(UNITS, earlier=True, model="age + dose")[0]
    assert assigned(UNITS.assign(outcome=1.0), model="age + dose")[0].equals(before)


def test_a_correction_to_an_unused_column_refuses_nothing():
    assigned(UNITS, earlier=True)
    assert "This is a new assignment" in assigned(UNITS, treated=8)[1][-1]


def test_a_rolling_trial_forgets_nobody():
    rolling = {"id": "household", "keep_earlier": True, "where": "dose > 0.2"}
    assigned(UNITS, earlier=True, **rolling)
    with pytest.raises(optrial.InputError, match=r"single-precision.*change `where`.*`--reassign`"):
        assigned(UNITS.assign(outcome=1.0), **rolling)


def test_the_analysis_gets_the_corrected_table():
    site = np.repeat(["1.1", "1.10"], 12)
    with earlier_release() as patch:
        patch.setattr(column_types, "_lost_labels", lambda *_: None)
        UNITS.assign(site=site).to_parquet("units.parquet")
        done = optrial.run(write_spec("trial.yaml", {"assign": ASSIGN}))
    given = pd.read_csv(done.out / "assignment.csv")
    given.assign(y=given["age"] + (site == "1.10") * given["treated"]).to_csv("y.csv", index=False)
    variance = {"outcomes": "y.csv", "treatment": "treated", "outcome": "y", "by": "site"}
    spec = write_spec("trial.yaml", {"assign": ASSIGN, "variance": variance})
    for pin in ({}, {"pin.assign": done.id}):
        rows = optrial.run(spec, changes=pin).result["variance"]["effects"]
        assert [row["group"] for row in rows] == ["", "site=1.1", "site=1.10"]
    UNITS.assign(site=site, more=1).to_parquet("units.parquet")
    assert "1.10 are merged" in " ".join(optrial.run(spec, changes=pin).result["warnings"])
    own = optrial.run(spec, changes=pin | {"variance.units": "units.parquet"})
    assert own.result["variance"]["effects"][2]["group"] == "site=1.10"
