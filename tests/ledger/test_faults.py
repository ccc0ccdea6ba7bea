"""Every write of a wave's run, an erasure or a join fails in turn, or is the moment at which the
process dies.

After a kill the disk holds just what had been written, so a copy of the folder at that moment is
what a kill would leave. `make test` tries a sample of the writes. The long run tries them
all, and also sends real signals.
"""

import errno
import itertools
import os
import shutil
import signal
import subprocess
import sys
from contextlib import chdir, contextmanager
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from support import arms, enrol, households, quick_share, traces, weekly

import optrial
from optrial.audit.verify import verify_run
from optrial.erasure.forget import forget_people
from optrial.ledger.joining import join_ledgers
from optrial.ledger.records import Ledger
from optrial.store.runs import all_runs, find_run
from optrial.store.store import Store
from optrial.study.load import load_spec

pytestmark = pytest.mark.crash

_hooks = []
GONE = "P-QUUX"
INCOME = 73.4567
STRIDES = quick_share([9, 1], 1)


def _audit(event, arguments):
    if not _hooks:
        return
    changing = event in ("os.rename", "os.remove", "os.rmdir", "os.mkdir")
    if changing or (event == "open" and arguments[2] & (os.O_WRONLY | os.O_RDWR)):
        path = Path(str(arguments[0]))
        idle = event == "os.mkdir" and path.is_dir()
        if not idle and "locks" not in path.parts and "__pycache__" not in path.parts:
            hook = _hooks.pop()  # its own writes do not count
            try:
                hook()
            finally:
                _hooks.append(hook)


sys.addaudithook(_audit)


@contextmanager
def before_each_write(hook):
    _hooks.append(hook)
    try:
        yield
    finally:
        _hooks.clear()


@pytest.fixture
def start(folder, no_plots):
    """A study with one wave delivered, a note typed in its results, and new arrivals waiting."""
    (folder / "start").mkdir()
    with chdir("start"):
        enrol(8)
        done = optrial.run(weekly(model="age", draws=20))
        with (done.out / "assignment.csv").open("a") as sheet:
            sheet.write("typed\n")
        enrol(12)
    return folder / "start"


def recover(place, expected):
    """The ledger is as it was or as it should be, and the next run finishes the job."""
    with chdir(place):
        entries = len(list(Path("weekly.ledger/entries").glob("0*.json")))
        shown = Path("results/weekly/assignment.csv")
        assert entries == 2 or not shown.exists() or "typed" in shown.read_text()
        done = optrial.run("weekly.yaml")
        ledger = pd.read_csv("weekly.ledger/ledger.csv", index_col="id")
        assert arms(done).equals(expected) and ledger["treated"].equals(expected)
        assert ["typed" in path.read_text() for path in done.out.glob("*edited*")] == [True]
        store = Store.open(Path(".optrial"))
        assert list(verify_run(store, find_run(store, done.id)))[-1].endswith("as delivered.")
    shutil.rmtree(place)
    return entries


def undisturbed(start, hook):
    with chdir(shutil.copytree(start, "whole")), before_each_write(hook):
        return arms(optrial.run("weekly.yaml"))


@pytest.mark.parametrize("stride", STRIDES)
def test_a_kill_at_any_write_leaves_the_old_state_or_the_new(start, folder, stride):
    copies = []
    writes = itertools.count()

    def copy():
        if next(writes) % stride == 0:
            copies.append(shutil.copytree(".", folder / f"{len(copies)}"))

    expected = undisturbed(start, copy)
    entries = [recover(copy, expected) for copy in copies]
    assert entries == sorted(entries) and set(entries) == {1, 2} and next(writes) > 100


@pytest.mark.parametrize("stride", STRIDES)
def test_a_failure_of_any_write_is_a_clear_error_and_loses_nothing(start, stride):
    writes = itertools.count()
    expected = undisturbed(start, writes.__next__)
    for doomed in range(stride // 2, next(writes), stride):

        def fail(counter=itertools.count(), doomed=doomed):  # noqa: B008 - one for each run
            if next(counter) == doomed:
                raise OSError(errno.ENOSPC, "full")

        with chdir(shutil.copytree(start, "trial")), before_each_write(fail):
            try:
                optrial.run("weekly.yaml")
            except optrial.OptrialError as error:
                assert "Cannot write" in str(error)
        recover("trial", expected)


KILLED = """
import itertools, os, runpy, signal, sys, optrial
writes, faults = itertools.count(), runpy.run_path(sys.argv[1])
with faults["before_each_write"](
    lambda: next(writes) == int(sys.argv[2]) and os.kill(os.getpid(), signal.SIGKILL)
):
    optrial.run("weekly.yaml")
"""


@pytest.mark.long
def test_a_real_kill_at_any_write(start):
    expected = undisturbed(start, lambda: None)
    environment = os.environ | {"PYTHONPATH": str(Path(__file__).parents[1])}
    for doomed in itertools.count():
        command = [sys.executable, "-c", KILLED, __file__, str(doomed)]
        ended = subprocess.run(command, cwd=shutil.copytree(start, "trial"), env=environment)
        recover("trial", expected)
        if ended.returncode != -signal.SIGKILL:
            break
    assert ended.returncode == 0 and doomed > 100


def forget():
    forget_people(load_spec(Path("weekly.yaml")), Store.open(Path(".optrial")), [GONE], [])


def join():
    join_ledgers(load_spec(Path("weekly.yaml")), Store.open(Path(".optrial")), Path("other.ledger"))


@pytest.fixture
def two_copies(folder, no_plots):
    """A study, and beside it the ledger of a copy that enrolled others. Returns everyone's arms."""
    people = households(16).astype({"household": "str"})
    people.loc[3, ["household", "income"]] = GONE, INCOME
    Path("start").mkdir()
    with chdir("start"):
        people[:8].to_csv("units.csv", index=False)
        optrial.run(weekly(model="age", draws=20))
    with chdir(shutil.copytree("start", "other")):
        people.drop(range(8, 12)).to_csv("units.csv", index=False)
        theirs = arms(optrial.run("weekly.yaml"))
    shutil.copytree("other/weekly.ledger", "start/other.ledger")
    with chdir("start"):
        people[:12].to_csv("units.csv", index=False)
        ours = arms(optrial.run("weekly.yaml"))
    return people, ours, theirs


def finish(place, action, people, ours, theirs):
    """The ledger is sound, and the same command then does the whole job."""
    with chdir(place):
        assert len(Ledger(Path("weekly.ledger")).read().entries) in (2, 3)
        action()
        if action is forget:
            shutil.rmtree("other.ledger")
            assert not traces([GONE, str(INCOME)], "weekly.ledger", ".optrial", "results")
            expected = ours.drop(GONE)
        else:
            people.to_csv("units.csv", index=False)
            expected = ours.combine_first(theirs)
        done = optrial.run("weekly.yaml")
        assert (arms(done)[expected.index] == expected).all() and not done.result["assign"][
            "ledger"
        ]["new"]
        store = Store.open(Path(".optrial"))
        for run in all_runs(store):
            list(verify_run(store, run))
    shutil.rmtree(place)


@pytest.mark.parametrize("action", [forget, join])
@pytest.mark.parametrize("samples", quick_share([4, 10_000], 1))
def test_erasing_and_joining_survive_a_failure_or_a_kill_at_any_write(two_copies, action, samples):
    writes = itertools.count()
    with chdir(shutil.copytree("start", "whole")), before_each_write(writes.__next__):
        action()
    total = next(writes)
    assert total > 10
    for doomed in np.unique(np.linspace(1, total - 1, min(samples, total)).astype(int)):

        def fail(counter=itertools.count(), doomed=doomed):  # noqa: B008 - one for each run
            if next(counter) == doomed:
                shutil.copytree(".", "../killed")
                raise OSError(errno.ENOSPC, "full")

        with chdir(shutil.copytree("start", "failed")), before_each_write(fail):
            try:
                action()
            except optrial.OptrialError as error:
                assert "Cannot write" in str(error)
        for place in ("killed", "failed"):
            finish(place, action, *two_copies)
