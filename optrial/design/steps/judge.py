"""Rechecking a design, and only then putting it in the user's terms."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from optrial import limits
from optrial.design.check.placement import recheck_placement
from optrial.design.check.recheck import recheck_design
from optrial.design.core.results import Placement, Solution, Start
from optrial.design.core.stacked.problem import StackedLayout
from optrial.design.steps.fixed_runs import joined
from optrial.design.steps.replaying import NOT_REPLAYED, REPLAYED, replayed
from optrial.design.steps.runs import Runs, design_runs, listed_table, placed_table, point_counts
from optrial.design.steps.setup import DesignSetup
from optrial.design.steps.stacking import rows_under
from optrial.errors import listing
from optrial.formulas.evaluate import Evaluator
from optrial.runtime.monitor import Monitor, gap_between
from optrial.tables.table import Table


class Judged(NamedTuple):
    result: dict[str, Any]
    table: pd.DataFrame
    units: Table
    """One row a run."""
    runs: Runs


def judge(
    monitor: Monitor, setup: DesignSetup, start: Start | None, found: Solution | Placement
) -> Judged:
    if isinstance(found, Placement):
        return _judge_placement(monitor, setup, found)
    assert start is not None
    checks = recheck_design(setup.problem, found, start.approximate)
    found, proof = replayed(setup.problem, found, start.approximate, monitor.warn)
    bound, scope, ranges = found.bound, found.scope, setup.labels.continuous
    if ranges and setup.problem.runs:
        bound = -np.inf
        scope = (
            f"This method needs a list, so it searched a grid of {setup.problem.candidates:,}"
            f" points in the ranges of {listing(ranges)}. Its bound would not cover what lies"
            " between."
        )
    counts = point_counts(setup, found.counts)
    return Judged(
        _result(setup, found, bound, scope, not scope, proof) | {"checks": checks},
        listed_table(setup, found.counts, monitor.warn),
        setup.points.rows(np.repeat(np.arange(len(counts)), counts)),
        design_runs(setup, found),
    )


def _judge_placement(monitor: Monitor, setup: DesignSetup, found: Placement) -> Judged:
    assert setup.layout
    runs, labels, allowed = design_runs(setup, found), setup.labels, True
    if labels.where and labels.variables:
        both = joined(
            labels.variables.table(found.points), labels.variables.table(setup.layout.sample)
        )
        truths = [
            Evaluator(both, "design.where", monitor.warn, tolerance=t).truths(labels.where)
            for t in (1e-14, 1e-10)
        ]
        allowed = bool(np.any(truths, axis=0)[: len(found.points)].all())
    rows = runs.rows[runs.made :]
    if isinstance(setup.layout, StackedLayout):
        rows = rows_under(setup, found.points, setup.layout.nodes)
    checks = recheck_placement(setup.layout, found, rows, allowed)
    remarks, priced = [labels.estimated], labels.priors and setup.layout.complete
    if found.bound == -np.inf:
        remarks.append(
            "There is no bound: it needs the largest prediction variance in the whole region, and"
            " this region has too many dimensions, or this model is too rough, to find that."
        )
    elif setup.problem.on_counts and found.stopped != "proven" and not (found.by_tree or priced):
        remarks.append(
            "The bound leaves out the constraints, so the design may be better than it shows."
        )
    scope, proof = " ".join(remarks).strip(), NOT_REPLAYED if found.by_tree else REPLAYED
    result = _result(setup, found, found.bound, scope, not labels.estimated, proof)
    units = replace(runs.table, frame=runs.table.frame.assign(**runs.block_column))
    return Judged(result | {"checks": checks}, placed_table(runs, monitor.warn), units, runs)


def _result(
    setup: DesignSetup,
    found: Solution | Placement,
    bound: float,
    scope: str,
    exact: bool,
    proof: str | None,
) -> dict[str, Any]:
    """`exact` is whether a closed gap would be a proof."""
    problem, layout, criterion = setup.problem, setup.layout, setup.problem.criterion
    gap, bounded = gap_between(found.value, bound, criterion.logarithmic), bound > -np.inf
    proven = exact and gap <= limits.OPTIMAL_GAP
    return {
        "status": "optimal" if proven else "feasible",
        "proof": proof if proven else None,
        "value": found.value,
        "bound": bound if bounded else None,
        "gap": gap if bounded else None,
        "efficiency": criterion.efficiency(found.value, bound) if bounded else None,
        "criterion": criterion.name,
        "method": found.method,
        "stopped": "search complete" if found.stopped == "proven" and not exact else found.stopped,
        "scope": scope or None,
        "runs": problem.runs + len(problem.fixed),
        "new_runs": problem.runs,
        "candidates": setup.labels.size or problem.candidates,
        "listed": layout is None or layout.complete,
        "blocks": layout.blocks.sizes.tolist() if layout and layout.blocks.ratio else None,
        "terms": setup.labels.terms,
    }
