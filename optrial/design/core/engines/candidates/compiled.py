"""Compiling the kernels for candidate lists before the time limit starts to count."""

import numpy as np

from optrial.design.core.criterion import Criterion
from optrial.design.core.engines.candidates.kernel_data import (
    FlatProblem,
    flatten,
    root_node,
    workspace,
)
from optrial.design.core.engines.candidates.kernel_exchange import iterated_exchange
from optrial.design.core.engines.candidates.tree.kernel_node import load_node
from optrial.design.core.engines.candidates.tree.kernel_relaxation import relax
from optrial.design.core.engines.candidates.tree.kernel_search import explore
from optrial.design.core.engines.candidates.tree.recording import blank_record
from optrial.design.core.problem import DesignProblem
from optrial.numerics.jit import compiling
from optrial.runtime.monitor import Monitor


def _tiny_model() -> FlatProblem:
    line = np.array([[1.0, -1.0], [1.0, 1.0]])
    upper = np.ones(2, dtype=np.int64)
    return flatten(DesignProblem(line, 2, Criterion.determinant(2), upper, line[:0]))


def _compile_exchange() -> None:
    flat = _tiny_model()
    iterated_exchange(
        flat, workspace(flat), np.zeros((3, 2), dtype=np.int64), flat.rows, 0, False, 0
    )


def compile_exchange(monitor: Monitor) -> None:
    """Compile the point exchange, unless that is done already."""
    if not getattr(iterated_exchange, "signatures", None):
        with compiling(monitor):
            _compile_exchange()


def compile_kernels(monitor: Monitor, tree: bool = True) -> None:
    """Compile the relaxation, the exchange and, with `tree`, the branch and bound.

    A second process compiles the exchange meanwhile, by running this module.
    """
    if getattr(explore if tree else relax, "signatures", None):
        return
    with compiling(monitor, helper=__name__):
        flat = _tiny_model()
        nothing = np.zeros((0, 2), dtype=np.int64)
        node = root_node(flat, np.ones(2))
        work = workspace(flat)
        load_node(flat, node, work)
        relax(flat, node, work, 1.0, 1, 1.0)
        if tree:
            record = blank_record(flat, 1, 0, True)
            explore(flat, node[None], 0, work, 0.0, flat.upper, 0, nothing, np.arange(0), record)
    compile_exchange(monitor)


if __name__ == "__main__":
    _compile_exchange()
