"""Running a third-party solver in a subprocess, which can be killed if it overruns.

SCIP, HiGHS and CVXPY's solvers check their time limit, and for a stop signal, only now and then.
"""

import os
import pickle
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

from optrial.errors import OptrialError, OutOfMemoryError
from optrial.runtime.monitor import Monitor

Result = TypeVar("Result")

_PATIENCE = 0.6
"""Seconds that the solver gets to finish, once time is up or it was told to stop."""


def run_in_subprocess(work: Callable[[Monitor], Result], monitor: Monitor) -> Result | None:
    """Call `work`, which must be picklable, in a subprocess. Returns None if time ran out."""
    if monitor.expired:
        return None
    with tempfile.TemporaryDirectory(prefix="optrial-") as folder:
        request = Path(folder, "request")
        answer = Path(folder, "answer")
        request.write_bytes(pickle.dumps((time.time() + monitor.remaining, work)))
        with subprocess.Popen(
            [sys.executable, "-P", "-m", __name__, request, answer],
            stdin=subprocess.PIPE,
            stdout=subprocess.DEVNULL,
            env=os.environ | {"PYTHONPATH": os.pathsep.join(filter(None, sys.path))},
            start_new_session=True,  # only the parent gets Ctrl-C, and passes it on
        ) as process:
            if not _ends_in_time(process, monitor):
                process.kill()
                return None
        if not answer.exists():
            if process.returncode == -9:  # how the operating system reclaims memory
                raise OutOfMemoryError
            raise OptrialError(f"The solver's process ended with status {process.returncode}.")
        outcome: Result | Exception = pickle.loads(answer.read_bytes())
    if isinstance(outcome, Exception):
        raise outcome
    return outcome


def _ends_in_time(process: "subprocess.Popen[bytes]", monitor: Monitor) -> bool:
    started = time.perf_counter()
    while process.poll() is None and not monitor.expired:
        time.sleep(0.02)
    assert process.stdin is not None
    process.stdin.close()
    try:
        process.wait(_PATIENCE + min(0.1 * (time.perf_counter() - started), 2.0))
    except subprocess.TimeoutExpired:
        return False
    return True


def _serve(request: Path, answer: Path) -> None:
    """Do the work in the subprocess, and write its result or exception to `answer`."""
    stop = threading.Event()

    def listen() -> None:
        os.read(0, 1)  # returns when the parent closes the pipe, or dies
        stop.set()
        time.sleep(5)
        os._exit(1)

    threading.Thread(target=listen, daemon=True).start()
    try:
        deadline, work = pickle.loads(request.read_bytes())
        outcome = work(Monitor(deadline - time.time(), stop))
    except Exception as error:
        outcome = error
    answer.write_bytes(pickle.dumps(outcome))
    os._exit(0)  # freeing a large model can take longer than solving it


if __name__ == "__main__":
    _serve(Path(sys.argv[1]), Path(sys.argv[2]))
