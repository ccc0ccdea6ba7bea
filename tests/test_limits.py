"""Stopping, memory and the compile cache. benchmarks/stopping.py has the timings."""

import os
import subprocess
import sys
import threading
from pathlib import Path

import numpy as np
import pytest
from support import QUADRATIC, copy_package, deaf, failing, killed

import optrial
from optrial.design.core.criterion import Criterion
from optrial.design.core.engines.candidates.exchange import exchange
from optrial.design.core.problem import DesignProblem
from optrial.numerics.mip.program import Program
from optrial.numerics.mip.solve import solve_program
from optrial.runtime import memory
from optrial.runtime.monitor import Monitor
from optrial.runtime.subprocesses import run_in_subprocess


def stopped_after(seconds):
    monitor = Monitor()
    threading.Timer(seconds, monitor.stop.set).start()
    return monitor


def test_a_search_that_is_stopped_at_once_still_gives_a_design():
    points = np.random.default_rng(0).normal(size=(1500, 300))
    upper = np.full(1500, 2)
    problem = DesignProblem(points, 300, Criterion.named("G", points), upper, points[:0])
    assert problem.value(exchange(problem, np.random.default_rng(0), Monitor(0))) < np.inf


@pytest.mark.parametrize("solver", ["scip", "highs"])
def test_a_solver_hears_the_stop_in_a_program_that_it_would_never_finish(solver):
    weights, program = np.random.default_rng(0).integers(100, size=(8, 70)), Program()
    picks, halves = program.variables(70, 0, 1, integer=True), weights.sum(axis=1) // 2
    program.require(picks, weights, halves, halves)  # a market split problem
    assert not solve_program(program, solver, stopped_after(0.5)).finished


def test_a_solver_that_never_looks_up_is_ended_and_errors_come_back():
    assert run_in_subprocess(deaf, stopped_after(0.5)) is None
    with pytest.raises(optrial.InputError, match="from afar"):
        run_in_subprocess(failing, Monitor())
    with pytest.raises(optrial.OptrialError, match="Out of memory"):
        run_in_subprocess(killed, Monitor())


def test_a_bound_without_time_is_valid_and_says_so():
    with pytest.warns(UserWarning) as warnings:
        bound = optrial.variance_bound(40, {"treated": 10}, time_limit=1e-9, solver="scs")
    assert "Time ran out" in str(warnings[0].message) and bound.status == "feasible"
    assert np.linalg.eigvalsh(bound.matrix - bound.covariance)[0] > -1e-9


def test_a_failed_allocation_is_a_clear_error(folder, monkeypatch):
    monkeypatch.setattr(np.linalg, "qr", lambda *_, **__: np.empty(2**56))
    with pytest.raises(optrial.OptrialError, match=r"Out of memory in stage design\.ingest \(Un"):
        optrial.run({"design": QUADRATIC})
    with pytest.raises(MemoryError, match="Use fewer candidates"):
        optrial.optimal_design(**QUADRATIC)


def test_a_variance_that_cannot_fit_is_refused_before_the_system_kills_it(monkeypatch):
    monkeypatch.setattr(memory, "memory_limit", lambda: 10**9)
    with pytest.raises(optrial.OptrialError, match=r"5,000 units needs over 3\.2 GB"):
        optrial.variance_bound(5000, {"treated": 9}, objective={"trace": 1})


CALLER = """
from optrial.numerics.jit import kernel
from small.kernel_callee import number
@kernel
def twice(): return 2 * number()
"""


@pytest.mark.parametrize("home", ["home", "a file/home"])
def test_a_read_only_install_never_runs_an_old_kernel(folder, home):
    """Permissions do not bind root, so a file stands where each `__pycache__` would be."""
    Path("a file").touch()
    Path("small").mkdir()
    for package in (Path("small"), *copy_package(folder).glob("**")):
        Path(package, "__pycache__").touch()
    Path("small/kernel_caller.py").write_text(CALLER)
    unset = ("NUMBA_CACHE_DIR", "XDG_CACHE_HOME")
    environment = {k: v for k, v in os.environ.items() if k not in unset}
    for number in (1, 2):
        callee = (
            f"from optrial.numerics.jit import kernel\n@kernel\ndef number(): return {number}\n"
        )
        Path("small/kernel_callee.py").write_text(callee)
        printed = subprocess.check_output(
            [sys.executable, "-c", "from small.kernel_caller import twice; print(twice())"],
            env=environment | {"HOME": str(folder / home)},
        )
        assert int(printed) == 2 * number
    assert len(list(folder.glob("home/**/optrial/kernels-*/*/*twice*.nbi"))) == 2 * (home == "home")
