"""Tables from SQLite, folders and patterns, and what happens when they change."""

import gzip
import shutil
import sqlite3
import sys
import threading
import time
from contextlib import closing
from pathlib import Path

import pandas as pd
import pytest
from clinics import EVERYONE, clinic, dump, enrol_in_sqlite, snapshot, sqlite, stored_table
from support import QUADRATIC, arms, command, computed, households, traces, write_spec

import optrial
from optrial import InputError, OptrialError
from optrial.connections import database, retry
from optrial.connections.address import Connection
from optrial.connections.sources import Sources
from optrial.connections.sql_values import ResultColumn
from optrial.spec.base import TableFile

pytestmark = pytest.mark.usefixtures("folder", "no_plots")


def query(text):
    return {"connection": "clinic", "query": text}


def test_a_query_is_stored_stays_cached_in_any_order_and_verifies_without_the_database():
    enrol_in_sqlite(20)
    first = optrial.run(clinic())
    pd.testing.assert_frame_equal(stored_table(first), households(20))
    again = optrial.run(clinic(units=query("select * from enrolled order by age desc; -- it's ok")))
    assert not computed(again.result)
    households(20).to_csv("units.csv", index=False)
    from_file = optrial.run(clinic(units="units.csv"))
    assert computed(from_file.result) == {"assign.ingest.units"}
    Path("clinic.sqlite").unlink()
    assert "Verified" in command("verify", first.id).stdout


def test_outcomes_from_a_query_or_a_pattern_give_the_plain_difference():
    enrol_in_sqlite(20)
    table = arms(optrial.run(clinic())).reset_index()
    table["y"] = table.index % 7 + 2.5 * table["treated"]
    with closing(sqlite3.connect("clinic.sqlite")) as opened:
        table.to_sql("outcomes", opened, index=False)
    Path("sites").mkdir()
    for name, part in {"a": table[:3], "b": table[3:].iloc[:, ::-1], ".hidden": table}.items():
        Path(f"sites/{name}.csv.gz").write_bytes(gzip.compress(part.to_csv(index=False).encode()))
    means = table.groupby("treated")["y"].mean()
    for source in (query("select * from outcomes"), "sites/*.csv.gz"):
        variance = {"outcomes": source, "treatment": "treated", "outcome": "y"}
        done = optrial.run(clinic(top={"variance": variance}))
        assert done.result["variance"]["estimate"] == pytest.approx(means[1] - means[0])
    Path("sites/a.csv.gz").unlink()
    variance["missing_outcomes"] = "drop"
    warnings = optrial.run(clinic(top={"variance": variance})).result["warnings"]
    assert any("17 rows in sites/*.csv.gz" in warning for warning in warnings)


def test_sqlites_loose_types_lose_nothing():
    sqlite("create table enrolled (household, age, income, note)")
    for k in range(8):
        row = (2**62 + k, [30, 31.5, "32"][k % 3], k * k, None if k else "5% :of")
        sqlite("insert into enrolled values (?, ?, ?, ?)", *row)
    text = "select * from enrolled where coalesce(note, '5% :of;') like '5% :of%'"
    table = stored_table(optrial.run(clinic(units=query(text))))
    assert table["household"].tolist() == [str(2**62 + k) for k in range(8)]
    assert table["age"].tolist() == [30, 31.5, 32] * 2 + [30, 31.5]


def test_a_number_from_a_database_is_never_reread_with_a_decimal_comma():
    enrol_in_sqlite(12)
    sqlite("update enrolled set income = '2,5' where rowid = 3")
    with pytest.raises(InputError, match="'2,5' in row 3 does not use the decimal mark"):
        optrial.run(clinic(units=EVERYONE | {"decimal": ","}))


@pytest.mark.parametrize(
    "values", [[1, 2.5, None], [2**60, 0.5, 3], [2.0, "a", 1, b"b"], [2**70, 1]]
)
def test_a_column_is_the_same_however_its_rows_fall_into_batches(values):
    found = []
    for size in (1, 2, 4):
        column = ResultColumn()
        for start in range(0, len(values), size):
            column.extend(values[start : start + size])
        found.append(column.whole().to_pylist())
    assert found[0] == found[1] == found[2] and str(found[0][0]).startswith(str(int(values[0])))


def test_a_pattern_passes_over_hidden_folders_here_and_on_a_connection(monkeypatch):
    for name in ("a.csv", "x/b.csv", ".tmp/c.csv", "x/~$b.csv"):
        (path := Path("share[1]/e", name)).parent.mkdir(parents=True, exist_ok=True)
        path.write_text("id\n1\n")
    monkeypatch.setenv("OPTRIAL_CONNECTION_SHARE", "share[1]")
    for connection in (None, "share"):
        source = TableFile(connection=connection, path="e/**/**.csv")
        assert list(Sources(Path("share[1]")).versions(source)) == ["e/a.csv", "e/x/b.csv"]


@pytest.mark.parametrize(
    "text",
    [
        "delete from enrolled returning *",
        "select 1; drop table enrolled",
        "/* select */ pragma query_only = off",
        "select '--'; drop table enrolled",
        "with few as (select 1) delete from enrolled returning *",
    ],
)
def test_a_query_cannot_write(text):
    enrol_in_sqlite(12)
    before = dump()
    with pytest.raises(InputError, match=r"read-?only"):
        optrial.run(clinic(units=query(text)))
    assert dump() == before


def in_sqlite(people):
    with closing(sqlite3.connect("clinic.sqlite")) as opened:
        people.to_sql("enrolled", opened, index=False, if_exists="replace")


def in_sites(people):
    Path("sites").mkdir(exist_ok=True)
    people[:5].to_csv("sites/a.csv", index=False)
    people[5:].to_csv("sites/b.csv", index=False)


def in_file(people):
    people.to_csv("units.csv", index=False)


UNWATCHED = {
    "a query": (in_sqlite, EVERYONE, {}),
    "a pattern": (in_sites, "sites/*.csv", {}),
    "a folder": (in_sites, {"connection": "share", "path": "[ab].csv"}, {}),
    "on_change": (in_file, "units.csv", {"schedule": {"on_change": True}}),
    "publish": (in_file, "units.csv", {"publish": {"tables": {"assignment": "out.csv"}}}),
}


@pytest.mark.parametrize(("put", "units", "top"), UNWATCHED.values(), ids=UNWATCHED)
def test_an_assignment_that_nobody_watches_stands_until_reassign(put, units, top, monkeypatch):
    monkeypatch.setenv("OPTRIAL_CONNECTION_SHARE", str(Path("sites").absolute()))
    people = households(16)
    put(people)
    first = arms(optrial.run(spec := clinic(units=units, top=top)))
    put(people[::-1].assign(family_size=9))
    assert arms(optrial.run(spec)).sort_index().equals(first)
    delivered = snapshot("results", "trial.ledger")
    changes = {
        "gained 1 unit": households(17),
        "lost 2 units": households(14),
        "covariates": people.assign(age=people["age"][::-1].to_numpy()),
    }
    for message, changed in changes.items():
        put(changed)
        with pytest.raises(InputError, match=f"{message}.*--reassign"):
            optrial.run(spec)
    assert "--reassign" in command("check", spec, status=2).stderr
    # A what-if's assignment is cached, but does not slip in through that.
    optrial.run(spec, changes={"assign.aim": "average"}, out="trying")
    with pytest.raises(InputError, match="--reassign"):
        optrial.run(spec)
    assert snapshot("results", "trial.ledger") == delivered
    assert optrial.run(spec, reassign=True).result["assign"]["ledger"]["moved"]
    put(people)  # nor does the first assignment come back
    with pytest.raises(InputError, match="--reassign"):
        optrial.run(spec)


def test_new_settings_a_new_name_or_a_lost_ledger_do_not_assign_afresh_either():
    enrol_in_sqlite(16)
    optrial.run(clinic())
    for spec in (
        lambda: clinic(model="age"),
        lambda: clinic(draws=60),
        lambda: clinic(top={"seed": 4}),
        lambda: clinic(top={"name": "renamed"}),
    ):
        with pytest.raises(InputError, match="--reassign"):
            optrial.run(spec())
    shutil.rmtree("trial.ledger")
    shutil.rmtree(".optrial")
    enrol_in_sqlite(17)
    with pytest.raises(InputError, match="results"):
        optrial.run(clinic())


def test_candidates_from_a_query_guard_the_units_that_design_picks():
    enrol_in_sqlite(20)
    design = {"design": {"candidates": EVERYONE, "model": "age", "runs": 10, "max_replicates": 1}}
    with pytest.raises(InputError, match="need ids"):
        optrial.run(clinic(units=None, id=None, model="age", top=design))
    spec = clinic(units=None, model="age", top=design)
    assert arms(optrial.run(spec)).equals(arms(optrial.run(spec)))
    sqlite("insert into enrolled (household, age) values ('newcomer', 99)")
    with pytest.raises(InputError, match=r"newcomer.*--reassign"):
        optrial.run(spec)


def test_units_from_a_query_or_a_pattern_need_ids():
    enrol_in_sqlite(12)
    in_sites(households(12))
    for units in (EVERYONE, "sites/*.csv"):
        with pytest.raises(InputError, match=r"need ids.*`assign\.id`"):
            optrial.run(clinic(units=units, id=None))
        with pytest.raises(InputError, match=r"need ids.*`variance\.id`"):
            optrial.run({"variance": {"units": units, "randomization": {"treated": 6}}})
    named = query("select household as id, age, income from enrolled")
    assert optrial.run(clinic(units=named, id=None)).result["assign"]["units"] == 12


def test_a_file_whose_name_looks_like_a_pattern_is_that_file():
    households(12).to_csv("units[1].csv", index=False)
    households(13).to_csv("units1.csv", index=False)
    assert optrial.run(clinic(units="units[1].csv", id=None)).result["assign"]["units"] == 12


def test_an_empty_or_failed_read_leaves_the_results():
    enrol_in_sqlite(12)
    optrial.run(spec := clinic(keep_earlier=True))
    delivered = snapshot("results", "trial.ledger")
    for statement, message in [("delete from", "no rows"), ("drop table", "no such table")]:
        sqlite(f"{statement} enrolled")
        with pytest.raises(InputError, match=message):
            optrial.run(spec)
    assert snapshot("results", "trial.ledger") == delivered


def test_the_runs_already_made_may_be_empty_only_before_the_first_batch():
    sqlite("create table made (x real, y real)")
    design = QUADRATIC | {"fixed_runs": query("select * from made"), "response": "y"}
    optrial.run(spec := write_spec("curve.yaml", {"design": design}))
    sqlite("insert into made values (0.2, null)")
    assert optrial.run(spec).result["design"]["new_runs"] == 4
    sqlite("delete from made")
    with pytest.raises(InputError, match="no rows in the fixed_runs query on clinic"):
        optrial.run(spec)


def test_a_locked_database_is_tried_again_and_an_endless_query_is_given_up(monkeypatch, capsys):
    monkeypatch.setattr(database, "_LOCK_SECONDS", 0.01)
    monkeypatch.setattr(retry, "PAUSES", [0.1] * 100)
    enrol_in_sqlite(12)
    holder = sqlite3.connect("clinic.sqlite", check_same_thread=False, isolation_level=None)
    holder.execute("begin exclusive")
    with pytest.raises(OptrialError, match=r"could not be reached.*locked") as failure:
        optrial.run(clinic(units=EVERYONE | {"time_limit": 1}))
    assert failure.value.exit_status == 1
    capsys.readouterr()
    threading.Timer(0.7, holder.close).start()
    assert optrial.run(clinic()).result["assign"]["units"] == 12
    assert "Trying again" in capsys.readouterr().err
    threads = threading.active_count()
    endless = "with recursive n(k) as (select 1 union all select k + 1 from n) select max(k) from n"
    with pytest.raises(OptrialError, match=r"`time_limit` of 0\.3 s"):
        optrial.run(clinic(units=query(endless) | {"time_limit": 0.3}))
    while threading.active_count() > threads:  # the query itself must end too
        time.sleep(0.01)


def test_a_sweep_asks_the_database_once_for_all_combinations():
    enrol_in_sqlite(12)
    shaken = query("select household, age, random() % 100 as income from enrolled")
    done = optrial.run(clinic(units=shaken, top={"sweep": {"assign.treated": [4, 5, 6]}}))
    incomes = {tuple(pd.read_csv(done.out / k / "assignment.csv")["income"]) for k in "123"}
    assert len(incomes) == 1


ADDRESSES = {
    None: "OPTRIAL_CONNECTION_CLINIC",
    "mysql+pymysql://ann:sesame@127.0.0.1:1/ward": 'pip install "pymysql"',
    "postgresql://ann:sesame@127.0.0.1:1/ward": r'pip install "psycopg\[binary\]".*`postgres`',
    "sesame://ann@127.0.0.1/ward": "No installed driver",
    "postgresql://ann:sesame@127.0.0.1:ward/": "not a database URL",
    "sqlite:///sesame/ward.db": "no SQLite file",
    "sqlite+aiosqlite:///sesame.db": "asynchronous",
    "host=ward password=sesame": "names a folder",
}


@pytest.mark.parametrize(("address", "message"), ADDRESSES.items())
def test_a_bad_address_is_explained_and_never_repeated(address, message, monkeypatch):
    for driver in ("psycopg", "psycopg2", "pymysql"):
        monkeypatch.setitem(sys.modules, driver, None)
    if address:
        monkeypatch.setenv("OPTRIAL_CONNECTION_CLINIC", address)
    with pytest.raises(InputError, match=message) as failure:
        optrial.run(clinic())
    assert "sesame" not in str(failure.value) and "ward" not in str(failure.value)
    assert not traces(["sesame"], ".")


URL = "postgresql://ann:sesame@127.0.0.1/ward"


@pytest.mark.parametrize(
    "changes",
    [
        {"assign.units": URL},
        {"assign.units.connection": URL},
        {"assign.units.connection": "host=ward password=sesame"},
        {"publish": URL},
        {"publish": {"tables": {"assignment": URL}}},
        {"sweep": {"assign.units.connection": [URL]}},
        {"sweep": {"assign.units": [{"path": URL}]}},
    ],
)
def test_a_spec_with_an_address_is_refused_before_it_is_stored(changes):
    with pytest.raises(InputError) as failure:
        optrial.run(clinic(), changes=changes)
    assert "sesame" not in str(failure.value) and not Path(".optrial").exists()


def test_every_part_of_an_address_is_concealed_unless_the_spec_has_that_word():
    url = "postgresql://ann:op%40en@db.example.org:6543/ward?sslpassword=k3y"
    said = f"{url} ann op@en db.example.org (10.0.0.7) 6543 ward k3y planned"
    assert Connection("c", url).concealed(said) == "… … … … (…) … … … planned"
    assert "ward" in Connection("c", url).concealed(said, public="select * from ward")
    assert "example" not in repr(Connection("c", url))


def test_a_path_stays_inside_its_connection(monkeypatch):
    in_file(households(12))
    in_sites(households(12))
    monkeypatch.setenv("OPTRIAL_CONNECTION_SHARE", Path("sites").absolute().as_uri())
    for path in ("../units.csv", str(Path("units.csv").absolute()), "*/../../units.csv"):
        with pytest.raises(InputError, match="outside the folder"):
            optrial.run(clinic(units={"connection": "share", "path": path}))
    with pytest.raises(InputError, match=r"Cannot read c\.csv on the connection `share`"):
        optrial.run(clinic(units={"connection": "share", "path": "c.csv"}))
