"""Publishing to SQLite and to folders."""

import shutil
from pathlib import Path

import pandas as pd
import pytest
from clinics import ALLOCATION, EVERYONE, clinic, dump, enrol_in_sqlite, snapshot, sqlite
from support import QUADRATIC, arms, command, households, write_spec

import optrial
from optrial import InputError, OptrialError
from optrial.cli.examples import copy_example
from optrial.connections import write_files

pytestmark = pytest.mark.usefixtures("folder", "no_plots")

BOTH = ALLOCATION | {"tables": {"assignment": "allocation", "balance": "balance"}}
FILES = {"tables": {"assignment": "out/allocation.csv", "balance": "out/balance.parquet"}}


def rolling(publish=ALLOCATION, path="trial.yaml", **settings):
    return clinic(path, top={"publish": publish}, keep_earlier=True, **settings)


def published():
    return dict(sqlite("select household, treated from allocation"))


def columns(table):
    return [name for (name,) in sqlite("select name from pragma_table_info(?)", table)]


def test_the_example_enrols_week_by_week_and_only_ever_adds_rows(folder):
    spec = copy_example("clinic", folder)[0]
    first = optrial.run(spec)
    assert published() == arms(first).to_dict() and len(published()) == 100
    assert columns("allocation") == ["household", "treated", "probability", "wave"]
    sqlite("create trigger t before delete on allocation begin select raise(abort, 'no'); end")
    sqlite("update households set enrolled_on = date(enrolled_on, '-7 days')")
    second = optrial.run(spec)
    assert published() == arms(second).to_dict() and len(published()) == 125
    assert arms(first).to_dict().items() <= published().items()
    assert "assignment was written to allocation" in repr(second)
    before = dump()
    assert optrial.run(spec).result["published"]["changed"] == []
    copy_example("clinic", folder)
    assert dump() == before


def test_covariates_go_only_when_asked_for_even_if_they_have_a_results_name():
    enrol_in_sqlite(16)
    sqlite("alter table enrolled add column wave default 'private'")
    sqlite("alter table enrolled add column treated default 'private'")
    factorial = {"a": ["N", "Y"], "married": ["N", "Y"]}
    optrial.run(rolling(factorial=factorial, model="age"))
    assert columns("allocation") == ["household", "arm", "a", "married", "probability", "wave"]
    assert "private" not in str(sqlite("select * from allocation"))
    optrial.run(rolling(ALLOCATION | {"covariates": True}, factorial=factorial, model="age"))
    assert sqlite("select income from allocation") == sqlite("select income from enrolled")


def test_only_the_rows_that_differ_are_touched_and_a_gap_does_not_remake_the_table():
    enrol_in_sqlite(14)
    sqlite("alter table enrolled add column Treated default 1")
    spec = rolling(ALLOCATION | {"covariates": True}, where="Treated == 1")
    optrial.run(spec)
    sqlite("create table log (what)")
    for what in ("insert", "update", "delete"):
        logging = f"insert into log values ('{what}')"
        sqlite(f"create trigger on_{what} after {what} on allocation begin {logging}; end")
    sqlite("insert into enrolled (household, age, income, Treated) values ('late', 40, 9, 0)")
    optrial.run(spec)
    sqlite("update enrolled set Treated = 1, married = 0 where household = 'late'")
    done = optrial.run(spec)
    assert sqlite("select * from log") == [("insert",), ("update",)]
    assert published() == arms(done).to_dict()
    for household in ("household", "null"):
        sqlite(f"insert into allocation (household) select {household} from allocation limit 1")
    optrial.run(spec)
    assert sorted(sqlite("select household, treated from allocation")) == sorted(arms(done).items())
    remade = optrial.run(rolling(where="Treated == 1")).result["warnings"]
    assert any("made again" in warning for warning in remade)


def test_after_an_erasure_a_design_that_chose_the_units_is_left_to_the_user():
    enrol_in_sqlite(20)
    design = {"candidates": EVERYONE, "model": "age", "runs": 12, "max_replicates": 1}
    publish = ALLOCATION | {"tables": {"assignment": "allocation", "design": "chosen"}}
    optrial.run(spec := clinic(units=None, model="age", top={"design": design, "publish": publish}))
    before = published()
    assert "from `design`: chosen" in command("forget", spec, leaver := min(before)).stdout
    optrial.run(spec)
    assert published() == {name: arm for name, arm in before.items() if name != leaver}


def test_a_file_is_not_published_among_the_inputs_or_the_results():
    households(12).to_csv("units.csv", index=False)
    for path, message in [("a.csv", "would be read"), ("results/trial/a.csv", "results folder")]:
        with pytest.raises(InputError, match=message):
            optrial.run(rolling({"tables": {"assignment": path}}, units="*.csv"))


def test_names_and_values_stay_data():
    enrol_in_sqlite(12)
    nasty = "x\"; drop table enrolled; -- %(a)s :b ?'"
    sqlite("update enrolled set household = household || ?", nasty)
    quoted = '"{}"'.format(nasty.replace('"', '""'))
    sqlite(f"alter table enrolled add column {quoted}")
    publish = ALLOCATION | {"tables": {"assignment": nasty}, "covariates": True}
    for changed in (["assignment"], []):
        done = optrial.run(rolling(publish, arms=["usual", nasty]))
        assert done.result["published"]["changed"] == changed
    assert sqlite(f"select household from {quoted}") == sqlite("select household from enrolled")
    assert nasty in columns(nasty) and (nasty,) in sqlite(f"select arm from {quoted}")


def test_a_failure_writes_nothing_keeps_the_run_and_the_next_run_publishes():
    enrol_in_sqlite(12)
    optrial.run(spec := rolling(BOTH))
    enrol_in_sqlite(18)
    sqlite("create trigger t before insert on balance begin select raise(abort, 'full'); end")
    before = dump()
    assert "next run will publish" in command("run", spec, status=2).stderr
    assert dump() == before and "Verified" in command("verify").stdout
    entered = pd.read_csv("trial.ledger/ledger.csv", index_col="id")["treated"].to_dict()
    sqlite("drop trigger t")
    assert optrial.run(spec).result["published"]["changed"] == ["assignment", "balance"]
    assert published() == entered and len(entered) == 18


@pytest.mark.parametrize(
    "statements",
    [
        [
            "drop table allocation",
            "create table allocation (household, treated, probability, wave)",
        ],
        ["drop table allocation", "create view allocation as select 1"],
        ["drop table allocation", "create table ALLOCATION (mine)", "drop table optrial_published"],
        ["alter table allocation add column notified"],
    ],
)
def test_a_table_that_is_not_wholly_its_own_is_never_replaced(statements):
    enrol_in_sqlite(12)
    optrial.run(rolling())
    for statement in statements:
        sqlite(statement)
    before = dump()
    with pytest.raises(OptrialError, match="not made by optrial"):
        optrial.run(rolling(BOTH | {"tables": {"balance": "b", "assignment": "allocation"}}))
    assert dump() == before


@pytest.mark.parametrize("publish", [ALLOCATION, FILES], ids=["table", "file"])
def test_neither_another_study_nor_an_old_or_lost_ledger_replaces_an_assignment(publish):
    def start_again(ledger=None):
        for name in ("trial.ledger", ".optrial", "results"):
            shutil.rmtree(name, ignore_errors=True)
        if ledger:
            shutil.copytree(ledger, "trial.ledger")

    enrol_in_sqlite(12)
    optrial.run(spec := rolling(publish))
    shutil.copytree("trial.ledger", "backup")
    enrol_in_sqlite(18)
    optrial.run(spec)
    before = dump(), snapshot("out")
    with pytest.raises(OptrialError, match="published by the study 'trial'"):
        optrial.run(rolling(publish, "other.yaml"), reassign=True)
    for ledger in ("backup", None):
        start_again(ledger)
        entries = snapshot("trial.ledger")
        with pytest.raises(OptrialError, match="this ledger lacks"):
            optrial.run(spec)
        assert snapshot("trial.ledger") == entries and not Path("results").exists()
    assert (dump(), snapshot("out")) == before


def test_what_ifs_sweeps_checks_and_stale_pins_publish_nothing():
    enrol_in_sqlite(12)
    first = optrial.run(spec := rolling())
    enrol_in_sqlite(16)
    before = dump()
    command("check", spec)
    tried = optrial.run(spec, changes={"assign.draws": 50})
    assert "A what-if publishes nothing." in tried.result["warnings"]
    top = {"publish": ALLOCATION, "sweep": {"assign.draws": [50]}}
    optrial.run(clinic(top=top, keep_earlier=True), out="swept")
    assert dump() == before
    optrial.run(rolling())
    before = dump()
    with pytest.raises(OptrialError, match=r"only once trial\.ledger holds it"):
        optrial.run(clinic(top={"publish": ALLOCATION, "pin": {"assign": first.id}}), out="pinned")
    assert dump() == before


def test_edited_rows_are_put_back_and_an_erased_person_leaves_the_table():
    enrol_in_sqlite(12)
    sqlite("update enrolled set household = rowid")
    units = {
        "connection": "clinic",
        "query": "select rowid as household, age, income from enrolled",
    }
    expected = arms(optrial.run(spec := rolling(units=units))).to_dict()
    sqlite("update allocation set treated = 1 - treated where household = 2")
    assert "allocation" in command("forget", spec, "5").stdout
    assert not optrial.run(spec).result["warnings"]
    del expected[5]
    assert published() == expected  # with integers for ids, as in the query


def test_results_of_design_and_variance_are_published_or_awaited():
    sqlite("create table unrelated (x)")
    publish = {"connection": "clinic", "tables": {"run_sheet": "sheet", "fit": "fit"}}
    done = optrial.run(write_spec("curve.yaml", {"design": QUADRATIC, "publish": publish}))
    sheet = pd.read_csv(done.out / "run_sheet.csv")
    assert [x for (x,) in sqlite("select x from sheet")] == sheet["x"].tolist()
    assert done.result["warnings"] == ["`publish`: this run has no fit, so that is not written."]
    households(12).to_csv("units.csv", index=False)
    variance = {"units": "units.csv", "treatment": "married", "outcome": "income"}
    variance["randomization"] = {"treated": int(households(12)["married"].sum())}
    publish["tables"] = {"effects": "effects"}
    for changed in (["effects"], []):
        result = optrial.run({"variance": variance, "publish": publish}).result
        assert result["published"]["changed"] == changed
    assert sqlite("select estimate from effects") == [(result["variance"]["estimate"],)]


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        ({"asignment": "a"}, "Did you mean 'assignment'"),
        ({"effects": "a"}, "needs `variance`"),
        ({"assignment": "a.csv", "units": "./A.csv"}, "the same place"),
        ({"assignment": "allocation"}, "must end in .csv"),
    ],
)
def test_check_finds_a_mistake_in_publish(tables, message):
    enrol_in_sqlite(12)
    assert message in command("check", rolling({"tables": tables}), status=2).stderr


def test_files_are_replaced_together_or_not_at_all_whichever_step_fails(monkeypatch):
    class Killed(BaseException):
        pass

    enrol_in_sqlite(12)
    optrial.run(spec := rolling(FILES))
    before = snapshot("out")
    enrol_in_sqlite(18)
    rename = write_files._rename

    def failing_at(step, error):
        calls = iter(range(100))

        def broken(*arguments):
            if next(calls) == step:
                raise error
            rename(*arguments)

        monkeypatch.setattr(write_files, "_rename", broken)

    for step in range(6):
        failing_at(step, InputError("The disk is full."))
        with pytest.raises(OptrialError, match="disk is full"):
            optrial.run(spec)
        assert {k: v for k, v in snapshot("out").items() if k.suffix != ".new"} == before
    failing_at(3, Killed())
    with pytest.raises(Killed):
        optrial.run(spec)
    done = optrial.run(spec)
    assert done.result["published"]["changed"] == ["balance"]
    assert pd.read_csv("out/allocation.csv", index_col=0)["treated"].equals(arms(done))
    Path("out/allocation.csv").write_text("mine")
    with pytest.raises(OptrialError, match="altered since"):
        optrial.run(spec)
    assert Path("out/allocation.csv").read_text() == "mine"
