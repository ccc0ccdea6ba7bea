"""Compiling kernels with numba, and running them on every core."""

import hashlib
import os
import subprocess
import sys
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core import event
from numba.core.types.misc import unliteral

from optrial.runtime.folders import cache_folder
from optrial.runtime.monitor import Monitor

Function = TypeVar("Function", bound=Callable[..., Any])

_LEAN = {"_nrt": False, "fastmath": {"reassoc", "contract", "nsz"}}


@cache
def _cache_folder(module: str) -> str | None:
    """A folder whose name changes with the source of any kernel in this module's part.

    numba only notices changes to a kernel's own file, not to the kernels that it calls. Left to
    itself in a read-only install, it would fall back on a folder that never changes.
    """
    part = Path(sys.modules[".".join(module.split(".")[:2])].__file__ or "").parent
    shared = [Path(__file__), Path(__file__).with_name("kernel_cholesky.py")]
    sources = [*shared, *sorted(part.rglob("kernel*.py"))]
    digest = hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()
    folder = cache_folder(f"kernels-{digest[:16]}", numba.config.CACHE_DIR)
    return None if folder is None else str(folder)


def _if_possible(write: Callable[..., None]) -> Callable[..., None]:
    def attempt(*arguments: Any) -> None:
        with suppress(OSError):
            write(*arguments)

    return attempt


def _compile(function: Function, **options: Any) -> Function:
    folder = _cache_folder(function.__module__)
    options |= {
        "cache": bool(folder and options.get("cache")),
        "nogil": True,
        "error_model": "numpy",
    }
    configured = numba.config.CACHE_DIR
    numba.config.CACHE_DIR = folder or ""
    try:
        dispatcher = numba.njit(no_cfunc_wrapper=True, **options)(function)
    finally:
        numba.config.CACHE_DIR = configured
    if options["cache"]:  # a full disk costs the next run its compilation, and this one nothing
        dispatcher._cache.save_overload = _if_possible(dispatcher._cache.save_overload)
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
        self.monitor = monitor
        self.helper = helper
        self.started = False
        self.process: subprocess.Popen[bytes] | None = None

    def on_start(self, _: object) -> None:
        if self.started:
            return
        self.started = True
        if _cache_folder(__name__) is None:
            self.monitor.announce(
                "Compiling the solver, off the clock. No folder can be written to keep it in, so"
                " this happens in every run. Set NUMBA_CACHE_DIR to one that can."
            )
            return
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
