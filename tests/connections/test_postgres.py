"""Against a real PostgreSQL, which is killed in the middle of a read and of a write."""

import re
import subprocess
import uuid
from pathlib import Path

import pandas as pd
import pytest
from clinics import ALLOCATION, EVERYONE, clinic, snapshot, stored_table
from services import Postgres
from support import OPTRIAL, ROOT, arms, computed, households, traces, wait_for

import optrial
from optrial import InputError, OptrialError
from optrial.connections import retry

pytestmark = [pytest.mark.service, pytest.mark.usefixtures("folder", "no_plots")]

SLOWLY = "select * from enrolled where pg_sleep((select seconds from pace)) is not null"


@pytest.fixture(scope="module")
def server():
    with Postgres() as started:
        yield started


@pytest.fixture
def postgres(server, monkeypatch):
    if server.process.poll() is not None:
        server.start()
    server.sql("drop schema public cascade; create schema public")
    monkeypatch.setenv("OPTRIAL_CONNECTION_CLINIC", server.url)
    return server


def enrol(postgres, count, table="enrolled"):
    columns = "household text, age int, income numeric, married int, enrolled_on date"
    postgres.sql(f"create table if not exists {table} ({columns}); delete from {table}")
    with postgres.connect() as database:
        rows = households(count)[["household", "age", "income", "married"]].to_numpy().tolist()
        insert = f"insert into {table} values (%s, %s, %s, %s, current_date)"
        database.cursor().executemany(insert, rows)


def rolling(publish=ALLOCATION, **settings):
    return clinic(top={"publish": publish}, keep_earlier=True, **settings)


def published(postgres, table="allocation"):
    return dict(postgres.sql(f"select household, treated from {table}"))


def test_the_spec_in_the_manual_enrols_and_publishes(postgres):
    manual = (ROOT / "docs/operations.md").read_text("utf-8")
    spec = next(s for s in re.findall(r"```yaml\n(.*?)```", manual, re.DOTALL) if "query" in s)
    Path("clinic.yaml").write_text(spec)
    enrol(postgres, 20, "households")
    first = arms(optrial.run("clinic.yaml")).to_dict()
    assert published(postgres) == first
    postgres.sql("create view treated as select * from allocation where treated = 1")
    enrol(postgres, 26, "households")
    second = arms(optrial.run("clinic.yaml")).to_dict()
    assert published(postgres) == second and first.items() < second.items()
    assert optrial.run("clinic.yaml").result["published"]["changed"] == []
    assert not traces(postgres.secrets, ".")


def test_types_arrive_whole_in_any_order_and_ids_go_back_as_they_came(postgres):
    postgres.sql(
        """create table enrolled as select
            md5(k::text)::uuid as household,
            case when k > 1 then 9007199254740992 + k end as big,
            9223372036854775807 - k as biggest,
            (100000000000000000000 + k)::numeric(30, 0) as huge,
            (k / 8.0)::numeric(10, 3) as income,
            (k * 1e-9)::numeric(12, 10) as tiny,
            (k / 10.0)::real as age,
            (array[1.1, 1.10])[1 + k % 2] as site,
            date '2024-02-27' + k as born,
            timestamptz '2024-03-10 06:30:00.000001+00' + (k - 1) * interval '30 min' as seen,
            timestamp '2024-03-10 02:30' as local,
            case when k > 1 then k % 2 = 0 end as agreed,
            null::int as nothing,
            jsonb_build_object('k', k) as notes,
            interval '1 day' as waited, time '08:15' as slot, '\\x00ff'::bytea as photo,
            k
        from generate_series(1, 12) k"""
    )
    done = optrial.run(rolling(strata="site", model="income"))
    table = stored_table(done).sort_values("k")
    ks = range(1, 13)
    start = pd.Timestamp("2024-03-10 06:30:00.000001")
    expected = {
        "big": [None, *(str(2**53 + k) for k in ks[1:])],
        "biggest": [2**63 - 1 - k for k in ks],
        "huge": [str(10**20 + k) for k in ks],
        "income": [k / 8 for k in ks],
        "tiny": [float(f"{k}e-9") for k in ks],
        "age": [k / 10 for k in ks],
        "site": ["1.10", "1.1"] * 6,
        "born": [pd.Timestamp("2024-02-27") + pd.Timedelta(days=k) for k in ks],
        "seen": [start + pd.Timedelta(minutes=30 * (k - 1)) for k in ks],
        "local": [pd.Timestamp("2024-03-10 02:30")] * 12,
        "agreed": [None, *(k % 2 == 0 for k in ks[1:])],
        "nothing": [None] * 12,
        "notes": [f'{{"k": {k}}}' for k in ks],
    }
    found = table[list(expected)]
    assert found.astype(object).where(found.notna(), None).to_dict("list") == expected
    joined = "select household, treated from allocation join enrolled using (household)"
    assert dict(postgres.sql(joined)) == arms(done).rename(uuid.UUID).to_dict()
    shuffled = EVERYONE | {"query": "select * from enrolled order by random()"}
    assert not computed(optrial.run(rolling(units=shuffled, strata="site", model="income")).result)
    whole = rolling(ALLOCATION | {"covariates": True}, strata="site", model="income")
    assert [optrial.run(whole).result["published"]["changed"] for _ in "12"] == [["assignment"], []]


@pytest.mark.parametrize(
    "query",
    [
        "select *, wipe() from enrolled",
        "select *, nextval('counter') from enrolled",
        "with gone as (delete from enrolled returning *) select * from gone",
        "select * into copy from enrolled",
        "select $a$'$a$; commit; delete from enrolled; select 1 -- '",
        "select 1 /* /* */ ' */; commit; delete from enrolled; -- '",
    ],
)
@pytest.mark.parametrize("driver", ["psycopg", "psycopg2"])
def test_a_query_cannot_write(postgres, query, driver, monkeypatch):
    monkeypatch.setenv("OPTRIAL_CONNECTION_CLINIC", postgres.url.replace(":", f"+{driver}:", 1))
    enrol(postgres, 8)
    postgres.sql(
        "create sequence counter; create function wipe() returns int language sql as"
        " 'delete from enrolled; select 1'"
    )
    with pytest.raises(InputError, match=r"read-only|DECLARE|INTO|multiple commands"):
        optrial.run(clinic(units=EVERYONE | {"query": query}))
    state = "select count(*), to_regclass('copy'), nextval('counter') from enrolled"
    assert postgres.sql(state) == [(8, None, 1)]


def test_odd_names_schemas_and_other_peoples_tables(postgres):
    enrol(postgres, 12)
    nasty = "x\"; drop table enrolled; -- %s :b'"
    quoted = '"{}"'.format(nasty.replace('"', '""'))
    postgres.sql(f"alter table enrolled add column {quoted} text default '%(a)s'")
    postgres.sql("drop schema if exists trials cascade; create schema trials")
    odd = ALLOCATION | {"tables": {"assignment": f"trials.{nasty}"}, "covariates": True}
    for changed in (["assignment"], []):
        assert optrial.run(rolling(odd)).result["published"]["changed"] == changed
    assert postgres.sql(f"select distinct {quoted} from trials.{quoted}") == [("%(a)s",)]
    postgres.sql(f"create table trials.copy (like trials.{quoted} including all)")
    for name, message in [
        ("enrolled", "not made"),
        ("trials.copy", "not made"),
        ("x" * 64, "long"),
    ]:
        with pytest.raises(OptrialError, match=message):
            optrial.run(rolling(ALLOCATION | {"tables": {"assignment": name}}))
    assert postgres.sql("select count(*) from enrolled") == [(12,)]


def test_a_refusal_is_not_retried_and_shows_no_part_of_the_address(postgres, monkeypatch, capsys):
    mistakes = {
        postgres.url.replace("hunter", "hunted"): "password authentication failed",
        postgres.url + "2": "does not exist",
        postgres.url: 'relation "enrolled" does not exist',
    }
    for url, message in mistakes.items():
        monkeypatch.setenv("OPTRIAL_CONNECTION_CLINIC", url)
        with pytest.raises(InputError, match=message):
            optrial.run(clinic())
    assert "Trying again" not in capsys.readouterr().err
    assert not traces([*postgres.secrets, "127.0.0.1"], ".")


def test_a_silent_server_is_given_up_at_the_time_limit(postgres):
    postgres.process.suspend()
    try:
        with pytest.raises(OptrialError, match="`time_limit` of 1 s"):
            optrial.run(clinic(units=EVERYONE | {"time_limit": 1}))
    finally:
        postgres.process.resume()


def started(spec):
    with Path("log.txt").open("w") as log:
        return subprocess.Popen([OPTRIAL, "run", spec], stdout=log, stderr=log)


def test_a_kill_in_the_middle_of_a_read_changes_nothing_and_a_restart_is_waited_for(postgres):
    enrol(postgres, 12)
    postgres.sql("create table pace as select 0 as seconds")
    slowly = EVERYONE | {"query": SLOWLY}
    first = arms(optrial.run(rolling(units=slowly))).to_dict()
    delivered = snapshot("results", "trial.ledger")
    enrol(postgres, 18)

    def killed_while_reading(**settings):
        postgres.sql("update pace set seconds = 30")
        process = started(rolling(units=slowly | settings))
        postgres.wait_until_sleeping()
        postgres.sql("update pace set seconds = 0")
        postgres.kill()
        return process

    assert killed_while_reading(time_limit=4).wait(90) == 1
    assert "could not be reached" in Path("log.txt").read_text()
    assert snapshot("results", "trial.ledger") == delivered
    assert not traces([*postgres.secrets, "127.0.0.1", "Traceback"], ".")
    postgres.start()
    process = killed_while_reading()
    wait_for(lambda: "Trying again" in Path("log.txt").read_text(), "a retry")
    postgres.start()
    assert process.wait(90) == 0, Path("log.txt").read_text()
    assert len(published(postgres)) == 18 and first.items() < published(postgres).items()


def test_a_kill_in_the_middle_of_a_write_leaves_every_table_and_the_next_run_publishes(postgres):
    both = ALLOCATION | {"tables": {"assignment": "allocation", "balance": "balance"}}
    enrol(postgres, 12)
    optrial.run(rolling(both))

    def tables():
        names = ("allocation", "balance", "optrial_published")
        return [sorted(postgres.sql(f"select * from {name}")) for name in names]

    before = tables()
    postgres.sql(
        "create function stall() returns trigger language plpgsql as"
        " 'begin perform pg_sleep(30); return new; end';"
        " create trigger stall before insert on balance for each row execute function stall()"
    )
    enrol(postgres, 18)
    process = started(rolling(both | {"time_limit": 4}))
    postgres.wait_until_sleeping()  # by now the new wave is in `allocation`, uncommitted
    postgres.kill()
    assert process.wait(90) == 1 and "next run will publish" in Path("log.txt").read_text()
    assert not traces([*postgres.secrets, "127.0.0.1", "Traceback"], ".")
    postgres.start()
    assert tables() == before
    entered = pd.read_csv("trial.ledger/ledger.csv", index_col="id")["treated"].to_dict()
    postgres.sql("drop trigger stall on balance")
    optrial.run(rolling(both))
    assert published(postgres) == entered and len(entered) == 18


def test_a_result_that_is_cut_off_after_its_first_rows_is_never_used(postgres, monkeypatch):
    monkeypatch.setattr(retry, "PAUSES", [0.01])
    query = (
        "select k as household, k as age, k % 7 as income,"
        " case when k = 50000 then pg_terminate_backend(pg_backend_pid()) end"
        " from generate_series(1, 60000) k"
    )
    with pytest.raises(OptrialError, match="could not be reached"):
        optrial.run(clinic(units=EVERYONE | {"query": query}))
    assert not Path("results").exists()
