"""Canaries for the private parts of numba that `optrial.numerics.jit` relies on.

Where numba could ignore a hook in silence, a control shows what happens without it.
"""

import errno
from contextlib import contextmanager

import numba
import numpy as np
import pytest
from numba.core.caching import IndexDataCacheFile
from numba.core.errors import NumbaError

from optrial.numerics import jit
from optrial.runtime.monitor import Monitor


@pytest.fixture(autouse=True)
def cache(tmp_path, monkeypatch):
    """An empty cache for each test's kernels, and another as numba's own setting."""
    monkeypatch.setattr(jit, "_cache_folder", lambda module: str(tmp_path / "kernels"))
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path / "configured"))
    return tmp_path / "kernels"


def double(x):
    return 2 * x


def first(values):
    return values[0]


def allocate(size):
    return np.empty(size).size


def wrappers(dispatcher):
    """Which entry points numba generated beside the function itself."""
    dispatcher.compile((numba.int64,))
    code = dispatcher.inspect_llvm((numba.int64,))
    (compiled,) = dispatcher.overloads.values()
    names = {
        "python": compiled.fndesc.llvm_cpython_wrapper_name,
        "c": compiled.fndesc.llvm_cfunc_wrapper_name,
    }
    return {kind for kind, name in names.items() if name in code}


def test_constant_arguments_share_one_compiled_copy():
    def copies(callee):
        assert numba.njit(lambda: callee(1) + callee(2))() == 6
        return callee.signatures

    assert len(copies(numba.njit(double))) > 1, "numba no longer needs `unliteral`"
    assert copies(jit.inner_kernel(double)) == [(numba.int64,)]


@pytest.mark.parametrize("lean", [jit.lean_kernel, jit.inner_kernel])
def test_lean_kernels_have_no_runtime_to_allocate_with(lean):
    with pytest.raises(NumbaError, match=r"NRT|array passed into the function"):
        lean(allocate).compile((numba.int64,))


def test_lean_kernels_count_no_references():
    def counts_references(dispatcher):
        assert dispatcher(np.ones(1)) == 1
        return "NRT_" in dispatcher.inspect_llvm(dispatcher.signatures[0])

    assert counts_references(numba.njit(first))
    assert not counts_references(jit.lean_kernel(first))


def test_kernels_have_only_the_wrappers_that_they_need():
    assert wrappers(numba.njit(double)) == {"python", "c"}
    assert wrappers(jit.kernel(double)) == {"python"}
    assert wrappers(jit.inner_kernel(double)) == set()


def test_a_kernel_keeps_the_cache_folder_that_was_set_while_it_was_declared(cache):
    configured, dispatcher = numba.config.CACHE_DIR, jit.kernel(double)
    assert configured == numba.config.CACHE_DIR
    assert dispatcher(1) == 2
    assert list(cache.rglob("*double*.nbc"))
    assert not list(cache.with_name("configured").rglob("*.nb?"))
    again = jit.kernel(double)
    assert again(1) == 2 and again.stats.cache_hits and not again.stats.cache_misses


def test_a_full_disk_does_not_stop_a_kernel(monkeypatch):
    attempts = []

    @contextmanager
    def full_disk(self, path):
        attempts.append(path)
        raise OSError(errno.ENOSPC, "No space left on device")
        yield

    monkeypatch.setattr(IndexDataCacheFile, "_open_for_write", full_disk)
    assert jit.kernel(double)(1) == 2 and attempts
    with pytest.raises(OSError, match="No space"):
        numba.njit(cache=True)(double)(1)


def test_compiling_is_announced_once_and_loading_from_the_cache_is_not():
    def announcements(*arguments):
        said, dispatcher = [], jit.kernel(double)
        with jit.compiling(Monitor(announce=said.append)):
            for argument in arguments:
                dispatcher(argument)
        return said

    (message,) = announcements(1, 1.0)
    assert message.startswith("Compiling")
    assert announcements(1, 1.0) == []
