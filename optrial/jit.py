"""Compiling kernels with numba, and running them on every core."""

import hashlib
import os
import subprocess
import sys
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core import event
from numba.core.types.misc import unliteral

from optrial.monitor import Monitor

Function = TypeVar("Function", bound=Callable[..., Any])

_LEAN = {"_nrt": False, "fastmath": {"reassoc", "contract", "nsz"}}
_ROOT = Path(numba.config.CACHE_DIR or Path(__file__).parent / "__pycache__")


@cache
def _cache_folder(package: Path) -> str:
    # numba only notices changes to a kernel's own file, not to the kernels that it calls.
    shared = [Path(__file__), Path(__file__).with_name("kernel_cholesky.py")]
    sources = [*shared, *sorted(package.glob("kernel*.py"))]
    digest = hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()
    return str(_ROOT / f"kernels-{digest[:16]}")


def _compile(function: Function, **options: Any) -> Function:
    package = Path(sys.modules[function.__module__].__file__ or "").parent
    configured, numba.config.CACHE_DIR = numba.config.CACHE_DIR, _cache_folder(package)
    try:
        compiler = numba.njit(nogil=True, error_model="numpy", no_cfunc_wrapper=True, **options)
        dispatcher = compiler(function)
    finally:
        numba.config.CACHE_DIR = configured
    # numba would otherwise compile one more copy for each constant that a caller passes.
    template = dispatcher.get_call_template
    dispatcher.get_call_template = lambda args, kws: template(tuple(map(unliteral, args)), kws)
    return cast(Function, dispatcher)


def kernel(function: Function) -> Function:
    """Compile a function that may allocate arrays."""
    return _compile(function, cache=True)


def lean_kernel(function: Function) -> Function:
    """Compile a function that allocates nothing, and so can do without reference counting."""
    return _compile(function, cache=True, **_LEAN)


def inner_kernel(function: Function) -> Function:
    """A lean kernel that only other kernels call. It compiles faster without Python wrappers."""
    return _compile(function, no_cpython_wrapper=True, **_LEAN)


class _FirstCompilation(event.Listener):  # type: ignore[misc]
    def __init__(self, monitor: Monitor, helper: str | None) -> None:
        self.monitor, self.helper, self.started = monitor, helper, False
        self.process: subprocess.Popen[bytes] | None = None

    def on_start(self, _: object) -> None:
        if self.started:
            return
        self.started = True
        self.monitor.announce("Compiling the solver. This happens once and is off the clock.")
        if self.helper:
            command = [sys.executable, "-P", "-m", self.helper]
            self.process = subprocess.Popen(command, stderr=subprocess.DEVNULL)

    def on_end(self, _: object) -> None:
        pass


@contextmanager
def compiling(monitor: Monitor, helper: str | None = None) -> Iterator[None]:
    """Surround a kernel's first call: stops the clock, and says so if numba has to compile.

    In that case the module `helper` runs alongside, to put other kernels in numba's cache.
    Should it fail, they are compiled on first use.
    """
    listener = _FirstCompilation(monitor, helper)
    with monitor.paused(), event.install_listener("numba:compile", listener):
        try:
            yield
        finally:
            if listener.process:
                listener.process.wait()


@cache
def threads() -> ThreadPoolExecutor:
    """One thread a core. Kernels release the interpreter lock."""
    cores = len(os.sched_getaffinity(0)) if sys.platform == "linux" else os.cpu_count()
    return ThreadPoolExecutor(cores, thread_name_prefix="optrial")
