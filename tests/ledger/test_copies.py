"""Copies, backups and alterations of a ledger, and ids that a spreadsheet rewrote."""

import json
import shutil
from contextlib import chdir
from pathlib import Path

import pandas as pd
import pytest
from support import ROOT, arms, cli, command, enrol, households, weekly

import optrial
from optrial.tables.rewritten_ids import rewritten

pytestmark = pytest.mark.usefixtures("folder", "no_plots")
LEDGER = Path("weekly.ledger")


def enrolled(*ranges, **options):
    pd.concat([households().iloc[slice(*each)] for each in ranges]).to_csv("units.csv", index=False)
    return arms(optrial.run("weekly.yaml", **options))


def replace_ledger(source):
    shutil.rmtree(LEDGER)
    shutil.copytree(source, LEDGER)


@pytest.fixture
def copies(folder, monkeypatch):
    """Two copies of a study after its first wave. Work goes on in `here`."""
    Path("here").mkdir()
    monkeypatch.chdir("here")
    weekly(draws=60)
    first = enrolled((0, 12))
    shutil.copytree(".", folder / "there")
    return first


def elsewhere(*ranges, **options):
    with chdir("../there"):
        return enrolled(*ranges, **options)


def test_a_ledger_that_another_copy_replaced_is_refused_and_then_joined(copies):
    ours = enrolled((0, 18))
    theirs = elsewhere((0, 12), (18, 24))
    replace_ledger("../there/weekly.ledger")
    enrol(24)
    said = cli("run", "weekly.yaml", status=2).stderr
    assert "another copy's" in said and "`optrial join weekly.yaml`" in said
    assert "Added 1 wave, of 6 units" in cli("join", "weekly.yaml").stdout
    everyone = enrolled((0, 30))
    assert everyone[ours.index].equals(ours) and everyone[theirs.index].equals(theirs)
    ledger = pd.read_csv(LEDGER / "ledger.csv")
    assert ledger["wave"].tolist() == [1] * 12 + [2] * 6 + [3] * 6 + [4] * 6
    for (file, draw), wave in ledger.set_index("id").groupby(["randomization", "draw"]):
        draws = pd.read_parquet(LEDGER / file)
        assert (wave.index.isin(draws["id"][draws["draw"] == draw]) == wave["treated"]).all()
    analysed = optrial.run("weekly.yaml", changes={"variance": {}}).result["variance"]
    assert analysed["units"] == 30
    with chdir("../there"):  # its own store and results accept the joined ledger
        replace_ledger("../here/weekly.ledger")
        assert enrolled((0, 30)).equals(everyone)


def test_joining_twice_or_both_ways_adds_each_unit_once(copies):
    ours = enrolled((0, 18))
    theirs = elsewhere((0, 12), (18, 24))
    shutil.copytree(LEDGER, "../before")
    for _ in range(2):
        said = command("join", "weekly.yaml", "../there/weekly.ledger").stdout
    assert "already had every unit" in said
    with chdir("../there"):
        command("join", "weekly.yaml", "../before")
        other_way = enrolled((0, 24))
    assert enrolled((0, 24)).equals(other_way) and other_way.equals(
        ours.combine_first(theirs)[other_way.index].astype(int)
    )


@pytest.mark.parametrize(
    ("options", "reason"), [({}, "gave . of them different arms"), ({"reassign": True}, "afresh")]
)
def test_copies_that_assigned_the_same_people_cannot_be_joined(copies, options, reason):
    enrolled((0, 18))
    elsewhere((0, 12), (16, 24), **options)
    before = (LEDGER / "ledger.csv").read_bytes()
    said = pd.Series(command("join", "weekly.yaml", "../there/weekly.ledger", status=2).stderr)
    assert said.str.contains(reason).all() and (LEDGER / "ledger.csv").read_bytes() == before


@pytest.mark.parametrize("backup", [True, False], ids=["an old backup", "no ledger"])
def test_with_the_store_gone_the_results_folder_still_speaks(copies, backup):
    ours = enrolled((0, 18))
    shutil.rmtree(".optrial")
    replace_ledger("../there/weekly.ledger") if backup else shutil.rmtree(LEDGER)
    enrol(24)
    said = command("run", "weekly.yaml", status=2).stderr
    assert "`optrial join weekly.yaml results/weekly`" in said
    command("join", "weekly.yaml", "results/weekly")
    assert enrolled((0, 24))[ours.index].equals(ours)


def test_verify_names_an_altered_entry(copies):
    enrolled((0, 18))
    assert "2 entries are unaltered" in cli("verify").stdout
    path = LEDGER / "entries/000001.json"
    batch = json.loads(path.read_text())
    batch["entries"][0]["run"]["started"] = "2020-01-01T00:00:00+00:00"
    path.write_text(json.dumps(batch))
    assert "000001.json is damaged (it was altered)" in cli("verify", status=1).stderr
    shutil.rmtree(LEDGER)
    assert enrolled((0, 20))[copies.index].equals(copies)


def test_a_ledger_of_format_1_goes_on_unchanged_and_joins_the_chain(folder):
    shutil.unpack_archive(ROOT / "tests/store/format1_trials.zip", folder)
    old = {path: path.read_bytes() for path in Path("waves.ledger").rglob("*") if path.is_file()}
    before = pd.read_csv("waves.ledger/ledger.csv")
    arrived = pd.read_csv("arrived.csv")
    pd.concat([arrived, arrived[:4].assign(id=range(4))]).to_csv("arrived.csv", index=False)
    spec = json.loads(Path("waves.yaml").read_text())
    Path("waves.yaml").write_text(json.dumps(spec | {"variance": {}}))
    assert optrial.run("waves.yaml").result["variance"]["units"] == 36
    assert pd.read_csv("waves.ledger/ledger.csv")[:32].equals(before)
    assert all(path.read_bytes().startswith(content) for path, content in old.items())
    first = Path("waves.ledger/entries/000001.json")
    first.write_text(first.read_text().replace('"waves.yaml"', '"other.yaml"'))
    assert "000001.json is damaged (it was altered)" in cli("verify", status=1).stderr


def test_it_grows_by_the_size_of_each_wave():
    weekly(draws=200)
    sizes = []
    for count in range(40, 241, 40):
        enrolled((0, count))
        sizes.append(sum(path.stat().st_size for path in LEDGER.rglob("*") if path.is_file()))
    steps = pd.Series(sizes).diff()[2:]
    assert steps.max() < 1.25 * steps.min()


@pytest.mark.parametrize(
    ("old", "new", "also_if_both_are_there"),
    [
        ("0007", "7", True),
        ("1e5", "100000", True),
        ("1e5", "1.00E+05", True),
        ("1.10", "1.1", True),
        ("1234567890123456789", "1234567890123450000", True),
        ("123456789012", "1.23457E+11", False),
        ("3-4", "04-Mar", True),
        ("3/4", "2024-03-04", True),
        ("MAR4", "04-Mar", True),
        ("SEPT2", "02/09/2024", True),
        ("11-2019", "Nov-19", False),
        ("2024-03-04", "04/03/2024", False),
    ],
)
def test_which_ids_a_spreadsheet_may_have_rewritten(old, new, also_if_both_are_there):
    assert list(rewritten([new], [old, "x"], {old})) == [(new, old)]
    assert bool(list(rewritten([new], [old], set()))) == also_if_both_are_there


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("7", "0007"),
        ("1.1", "1.10"),
        ("3-4", "4-3"),
        ("P007", "P7"),
        ("01-045", "01-046"),
        ("1-45", "1-46"),
        ("1-2-34", "1-2-35"),
        ("1234567890123456789", "1234567890123456788"),
    ],
)
def test_ids_that_no_spreadsheet_would_make_are_new_people(old, new):
    assert not list(rewritten([new], [old], set()))
    assert bool(list(rewritten([new], [old], {old}))) == (new == "0007")


@pytest.mark.parametrize("keep_earlier", [True, False])
def test_rewritten_ids_are_refused(keep_earlier):
    units = households(12).assign(household=[f"{k:04}" for k in range(12)])
    units.to_csv("units.csv", index=False)
    optrial.run(weekly(draws=20, keep_earlier=keep_earlier))
    units.assign(household=range(12)).to_csv("units.csv", index=False)
    assert "'0' for '0000', '1' for '0001'" in cli("run", "weekly.yaml", status=2).stderr


def test_a_what_if_that_differs_gets_a_folder_of_its_own():
    enrol(20)
    real = optrial.run(weekly(draws=20, keep_earlier=False))
    before = (real.out / "assignment.csv").read_bytes()
    said = cli("run", "weekly.yaml", "--set", "assign.treated=6")
    assert "its results are in results/weekly/what-if" in said.stderr
    assert pd.read_csv(real.out / "what-if/assignment.csv")["treated"].sum() == 6
    assert (real.out / "assignment.csv").read_bytes() == before
    assert optrial.run("weekly.yaml", changes={"variance": {}}).out == real.out
    assert optrial.run("weekly.yaml", changes={"assign.treated": 6}, out="other").out == Path(
        "other"
    )
