"""Recomputing the claims about a design on a region or in blocks, apart from the search."""

from dataclasses import replace

import numpy as np

from optrial.design.core.certificate.equivalence import Certificate
from optrial.design.core.certificate.prior import PriorCertificate, with_proven_ceiling
from optrial.design.core.certificate.region import (
    RegionCertificate,
    SensitivityMaximiser,
)
from optrial.design.core.points import decorrelated_runs, value_at, value_of_rows
from optrial.design.core.problem import CLEARLY, DesignProblem
from optrial.design.core.result import ExactDesign
from optrial.errors import confirm
from optrial.numerics.linalg import Floats, unit_columns, whitener


def recheck_points(
    problem: DesignProblem, found: ExactDesign, rows: Floats, allowed: bool
) -> list[str]:
    """Raise CheckError on any mismatch; otherwise list what was confirmed.

    `rows`, the new runs' regressors, and `allowed`, whether they meet `where`, come from the spec's
    text and not from the expression graph. A tree search is not replayed.
    """
    space = problem.space
    region = space.region
    design = found.points
    confirm(len(design) == problem.runs, "the design has the wrong number of runs")
    on_levels = (
        np.isin(settings, levels).all()
        for settings, levels in zip(design.T, region.levels, strict=True)
        if len(levels)
    )
    confirm(
        allowed and all(on_levels) and region.contains(design).all(), "a run is outside the region"
    )
    confirm(not space.has_excess_replicates(design), "a point is repeated too often")
    hard = np.column_stack(
        [problem.blocks.of, np.vstack([space.fixed_points, design])[:, space.hard]]
    )
    distinct = len(np.unique(np.nan_to_num(hard, nan=np.inf), axis=0))
    confirm(distinct == len(problem.blocks.sizes), "a hard factor changes within a block")
    costs = space.costs_at(design)
    if problem.is_bayesian:
        value, tolerance = _prior_mean_value(problem, rows, costs)
    else:
        value, tolerance = _value(problem, rows, costs)
    confirm(
        abs(problem.criterion.excess(value, found.value)) <= tolerance,
        f"the value is really {value}",
    )
    confirm(found.bound <= found.value, "the bound is above the value")
    checks = [
        "runs and replicates",
        "region",
        *["blocks"] * bool(problem.blocks.ratio),
        "value",
        "constraints",
    ]
    if found.bound == -np.inf or not len(design):
        return checks
    if not found.by_tree:
        certified = _certified(problem, found.certificate)
        confirm(
            problem.criterion.excess(certified, found.bound) >= -1e-9,
            f"the bound is really {certified}",
        )
        checks.append("relaxation")
    nearby = _best_neighbour(problem, design, 200 if found.by_tree else 10)
    confirm(
        problem.criterion.excess(nearby, found.bound) >= -tolerance,
        f"a design worth {nearby} beats the bound",
    )
    return [*checks, "neighbours"]


def _value(problem: DesignProblem, rows: Floats, costs: Floats) -> tuple[float, float]:
    """The design's value, by the strata within and between blocks; and its tolerance."""
    once = decorrelated_runs(problem, rows, costs)
    confirm(once.value(once.upper) < np.inf, "the design is singular or breaks a constraint")
    strata = _strata(problem, np.vstack([problem.fixed, rows]))
    tolerance = 1e-8 + 1e-14 * np.linalg.cond(unit_columns(strata)[0])
    tolerance += 10 * once.noise * float(np.linalg.norm(once.softened_root(once.upper)))
    return problem.criterion.value(whitener(strata)), tolerance


def _prior_mean_value(problem: DesignProblem, rows: Floats, costs: Floats) -> tuple[float, float]:
    confirm(
        value_of_rows(problem, rows, costs) < np.inf,
        "the design is singular or breaks a constraint",
    )
    values = []
    tolerance = 1e-8
    for node, targets in enumerate(problem.prior.targets):
        at_node = np.concatenate([problem.prior.fixed_rows, rows])[:, node].reshape(
            -1, rows.shape[-1]
        )
        values.append(replace(problem.criterion, rows=targets).value(whitener(at_node)))
        tolerance = max(tolerance, 1e-14 * np.linalg.cond(unit_columns(at_node)[0]))
    return float(problem.prior.weights @ values), tolerance


def _strata(problem: DesignProblem, rows: Floats) -> Floats:
    """Rows for the information within the blocks, and for that between them."""
    blocks = problem.blocks
    if not blocks.ratio:
        return rows
    means = blocks.means(rows)
    between = means / np.sqrt(1 / blocks.sizes + blocks.ratio)[:, None]
    return np.vstack([rows - means[blocks.of], between])


def _certified(problem: DesignProblem, certificate: Certificate | None) -> float:
    confirm(certificate, "the bound has no certificate")
    if isinstance(certificate, PriorCertificate):
        sound = not np.triu(certificate.roots, 1).any() and (certificate.shares >= 0).all()
        confirm(sound, "the certificate is malformed")
        most = 2 * certificate.rounds + 2
        return with_proven_ceiling(problem, certificate, 1e-12, lambda rounds: rounds < most).bound(
            problem
        )
    assert isinstance(certificate, RegionCertificate)
    shares = certificate.shares
    size = problem.parameters
    gram, wanted = (
        rows.T @ rows
        for rows in (certificate.rows, problem.whitened.criterion.weighted_rows(np.abs(shares)))
    )
    same = np.allclose(gram, wanted, rtol=0, atol=1e-12 * np.trace(wanted))
    confirm(same and np.abs(shares).sum() <= 1 + 1e-12, "the certificate is for another criterion")
    confirm(
        not np.tril(certificate.root, -1).any() and len(certificate.root) == size,
        "the certificate is malformed",
    )
    known = problem.regressors
    differences = (
        problem.space.region.regressors(problem.space.sample) - known
    ) @ problem.block_axes
    confirm(
        np.abs(differences).max() <= 1e-9 + 100 * problem.whitened.noise,
        "the region has another model",
    )
    again = SensitivityMaximiser(problem).with_proven_ceilings(
        certificate, 1e-12, lambda rounds: rounds < 2 * certificate.rounds + 2
    )
    return replace(certificate, ceilings=again.ceilings).bound(problem)


def _best_neighbour(problem: DesignProblem, design: Floats, tries: int) -> float:
    """The best value among some random designs with one run moved, or two swapped."""
    rng = np.random.default_rng(0)
    best = np.inf
    hard = problem.space.hard
    for turn in range(tries):
        moved = design.copy()
        run = rng.integers(len(design))
        others = design if turn % 2 and problem.blocks.ratio else problem.space.sample
        alike = np.flatnonzero((others[:, hard] == design[run, hard]).all(axis=1))
        if len(alike):
            moved[run] = others[other := rng.choice(alike)]
            if others is design:
                moved[other] = design[run]
            best = min(best, value_at(problem, moved, CLEARLY))
    return best
