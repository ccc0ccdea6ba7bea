"""Finding a design that is a table of points."""

import numpy as np

from optrial.design.core.aliasing import Interactions
from optrial.design.core.engines.candidates.solve import require_design
from optrial.design.core.engines.coordinate.search import Placer
from optrial.design.core.engines.general.search import StackedPlacer
from optrial.design.core.prior import StackedLayout
from optrial.design.core.result import Placement, Search
from optrial.design.core.space import Layout
from optrial.numerics.linalg import one_blas_thread
from optrial.runtime.monitor import Monitor


def place_runs(
    layout: Layout,
    interactions: Interactions | None,
    tree: bool,
    patient: bool,
    rng: np.random.Generator,
    monitor: Monitor,
) -> Placement:
    """`tree` allows a proof by branch and bound. A `patient` search does not stop for stalling."""
    monitor.logarithmic = layout.problem.criterion.logarithmic
    kind = StackedPlacer if isinstance(layout, StackedLayout) else Placer
    placer = kind(layout, interactions, rng, monitor)
    with one_blas_thread():
        if not layout.problem.runs:
            placer.offer(np.zeros((0, layout.region.size)))
            placer.bound = placer.value
            method = "evaluation"
        else:
            method = placer.run(tree, patient)
    if placer.design is None:
        nothing = Search(None, placer.bound, True)
        require_design(layout.problem, nothing, monitor, bool(layout.blocks.ratio))
    assert placer.design is not None
    stopped = "proven" if placer.proven else monitor.cause if monitor.expired else "search complete"
    value = layout.value(placer.design)
    bound = min(placer.bound, value)
    monitor.report(value, bound)
    return Placement(
        placer.design, value, bound, placer.certificate, placer.by_tree, method, stopped
    )
