"""Verifies a design, and only then puts it in the user's terms."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from optrial import limits
from optrial.design.check.points import recheck_points
from optrial.design.check.recheck import recheck_design
from optrial.design.core.certificate.region import RegionCertificate
from optrial.design.core.region.region import SLACK
from optrial.design.core.result import ExactDesign, Start
from optrial.design.steps.build.quadrature import rows_under
from optrial.design.steps.build.setup import DesignSetup
from optrial.design.steps.describe.runs import (
    Runs,
    design_runs,
    point_counts,
    table_of_counts,
    table_of_points,
)
from optrial.design.steps.solve.replaying import NOT_REPLAYED, REPLAYED, replayed
from optrial.errors import Warn, listing
from optrial.formulas.evaluate import Evaluator
from optrial.numerics.linalg import Floats
from optrial.runtime.monitor import Monitor, gap_between
from optrial.tables.table import Table


class Verified(NamedTuple):
    """A design that has passed its recheck, in the user's terms."""

    result: dict[str, Any]
    table: pd.DataFrame
    units: Table
    """One row a run."""
    runs: Runs


def verify_design(
    monitor: Monitor, setup: DesignSetup, start: Start | None, found: ExactDesign
) -> Verified:
    """Recompute the engine's claims and replay its proof; raise CheckError if one is false."""
    problem = setup.problem
    if problem.by_points:
        return _verify_points(monitor, setup, found)
    assert start is not None
    checks = recheck_design(problem, found, start.approximate)
    found, proof = replayed(problem, found, start.approximate, monitor.warn)
    bound = found.bound
    scope = found.scope
    ranges = setup.labels.continuous
    if ranges and problem.runs:
        bound = -np.inf
        scope = (
            f"This method needs a list, so it searched a grid of {problem.candidates:,}"
            f" points in the ranges of {listing(ranges)}. Its bound would not cover what lies"
            " between."
        )
    counts = point_counts(setup, found.counts)
    return Verified(
        _result(setup, found, bound, scope, not scope, proof) | {"checks": checks},
        table_of_counts(setup, found.counts, monitor.warn),
        setup.points.rows(np.repeat(np.arange(len(counts)), counts)),
        design_runs(setup, found),
    )


def _meets_where(setup: DesignSetup, points: Floats, warn: Warn) -> bool:
    """Whether the runs meet the text of `where`: exactly, or with ties between sides that differ by
    rounding, or by twice what the region allows a run."""
    labels = setup.labels
    if not labels.where or not labels.variables:
        return True
    region = setup.problem.space.region
    both = labels.variables.table(np.vstack([points, setup.problem.space.sample]))
    errors = 2 * SLACK * region.spans + 8 * limits.ROUNDING * region.magnitudes
    resolution = dict(zip(labels.variables.names, errors.tolist(), strict=True))
    evaluators = [
        Evaluator(both, "design.where", warn, tolerance=0.0),
        Evaluator(both, "design.where", warn),
        Evaluator(both, "design.where", warn, resolution=resolution),
    ]
    truths = [evaluator.truths(labels.where)[: len(points)] for evaluator in evaluators]
    return bool(np.any(truths, axis=0).all())


def _verify_points(monitor: Monitor, setup: DesignSetup, found: ExactDesign) -> Verified:
    runs = design_runs(setup, found)
    labels = setup.labels
    allowed = _meets_where(setup, found.points, monitor.warn)
    rows = runs.rows[runs.made :]
    problem = setup.problem
    if problem.is_bayesian:
        rows = rows_under(setup, found.points, problem.prior.nodes)
    checks = recheck_points(problem, found, rows, allowed)
    remarks = [labels.estimated]
    priced = (labels.priors and problem.space.complete) or _has_every_price(found)
    if found.bound == -np.inf:
        remarks.append(
            "There is no bound: it needs the largest prediction variance in the whole region, and"
            " this region has too many dimensions, or this model is too rough, to find that."
        )
        if problem.space.region.clearances.any():
            remarks.append(
                "If the model is undefined at the edge of a strict inequality, name the nearest"
                " setting instead, as in `x >= 0.001` for `x > 0`."
            )
    elif problem.on_counts and found.stopped != "proven" and not (found.by_tree or priced):
        remarks.append(
            "The bound leaves out the constraints, so the design may be better than it shows."
        )
    scope = " ".join(remarks).strip()
    proof = NOT_REPLAYED if found.by_tree else REPLAYED
    result = _result(setup, found, found.bound, scope, not labels.estimated, proof)
    units = replace(runs.table, frame=runs.table.frame.assign(**runs.block_column))
    return Verified(result | {"checks": checks}, table_of_points(runs, monitor.warn), units, runs)


def _has_every_price(found: ExactDesign) -> bool:
    """Whether sums of squares took in all the constraints. Only one that they omit has no price."""
    certificate = found.certificate
    if not isinstance(certificate, RegionCertificate) or not certificate.squares.size:
        return False
    return bool(certificate.prices.all())


def _result(
    setup: DesignSetup,
    found: ExactDesign,
    bound: float,
    scope: str,
    exact: bool,
    proof: str | None,
) -> dict[str, Any]:
    """The `design` section of result.json. `exact` is whether a closed gap would be a proof."""
    problem = setup.problem
    criterion = problem.criterion
    gap = gap_between(found.value, bound, criterion.logarithmic)
    bounded = bound > -np.inf
    proven = exact and gap <= limits.OPTIMAL_GAP
    return {
        "status": "optimal" if proven else "feasible",
        "proof": proof if proven else None,
        "value": found.value + 0.0,
        "bound": bound + 0.0 if bounded else None,
        "gap": gap if bounded else None,
        "efficiency": criterion.efficiency(found.value, bound) if bounded else None,
        "criterion": criterion.name,
        "method": found.method,
        "stopped": "search complete" if found.stopped == "proven" and not exact else found.stopped,
        "scope": scope or None,
        "proof_seconds": found.proof_seconds if exact else None,
        "runs": problem.total_runs,
        "new_runs": problem.runs,
        "candidates": setup.labels.size or problem.candidates,
        "listed": problem.is_listed,
        "blocks": problem.blocks.sizes.tolist() if problem.blocks.ratio else None,
        "terms": setup.labels.terms,
    }
