"""Recomputing the claims about a design on a region or in blocks, apart from the search."""

from dataclasses import replace

import numpy as np

from optrial.design.core.certificate.prior import StackedCertificate, completed, stacked_bound
from optrial.design.core.certificate.region import (
    Maximiser,
    RegionCertificate,
    certified_bound,
    mean_block,
)
from optrial.design.core.prior import StackedLayout
from optrial.design.core.problem import CLEARLY
from optrial.design.core.result import Placement
from optrial.design.core.space import Layout
from optrial.errors import confirm
from optrial.numerics.linalg import Floats, unit_columns, whitener


def recheck_placement(
    layout: Layout, placement: Placement, rows: Floats, allowed: bool
) -> list[str]:
    """Raise CheckError on any mismatch; otherwise list what was confirmed.

    `rows`, the new runs' regressors, and `allowed`, whether they meet `where`, come from the spec's
    text and not from the tape. A tree search is not replayed.
    """
    region = layout.region
    design = placement.points
    confirm(len(design) == layout.problem.runs, "the design has the wrong number of runs")
    on_levels = (
        np.isin(own, levels).all()
        for own, levels in zip(design.T, region.levels, strict=True)
        if len(levels)
    )
    confirm(
        allowed and all(on_levels) and region.contains(design).all(), "a run is outside the region"
    )
    confirm(not layout.crowded(design), "a point is repeated too often")
    hard = np.column_stack([layout.blocks.of, np.vstack([layout.made, design])[:, layout.hard]])
    distinct = len(np.unique(np.nan_to_num(hard, nan=np.inf), axis=0))
    confirm(distinct == len(layout.blocks.sizes), "a hard factor changes within a block")
    costs = region.tape.values(region.costs, design)
    if isinstance(layout, StackedLayout):
        value, tolerance = _stacked_value(layout, rows, costs)
    else:
        value, tolerance = _value(layout, rows, costs)
    confirm(abs(layout.excess(value, placement.value)) <= tolerance, f"the value is really {value}")
    confirm(placement.bound <= placement.value, "the bound is above the value")
    checks = [
        "runs and replicates",
        "region",
        *["blocks"] * bool(layout.blocks.ratio),
        "value",
        "constraints",
    ]
    if placement.bound == -np.inf or not len(design):
        return checks
    if not placement.by_tree:
        certified = _certified(layout, placement.certificate)
        confirm(
            layout.excess(certified, placement.bound) >= -1e-9, f"the bound is really {certified}"
        )
        checks.append("relaxation")
    nearby = _best_neighbour(layout, design, 200 if placement.by_tree else 10)
    confirm(
        layout.excess(nearby, placement.bound) >= -tolerance,
        f"a design worth {nearby} beats the bound",
    )
    return [*checks, "neighbours"]


def _value(layout: Layout, rows: Floats, costs: Floats) -> tuple[float, float]:
    """With its tolerance."""
    once = layout.of_runs(rows, costs)
    confirm(once.value(once.upper) < np.inf, "the design is singular or breaks a constraint")
    strata = _strata(layout, np.vstack([layout.problem.fixed, rows]))
    tolerance = 1e-8 + 1e-14 * np.linalg.cond(unit_columns(strata)[0])
    tolerance += 10 * once.noise * float(np.linalg.norm(once.softened_root(once.upper)))
    return layout.problem.criterion.value(whitener(strata)), tolerance


def _stacked_value(layout: StackedLayout, rows: Floats, costs: Floats) -> tuple[float, float]:
    confirm(layout.value_of(rows, costs) < np.inf, "the design is singular or breaks a constraint")
    values = []
    tolerance = 1e-8
    for node, targets in enumerate(layout.targets):
        own = np.concatenate([layout.fixed_rows, rows])[:, node].reshape(-1, rows.shape[-1])
        values.append(replace(layout.problem.criterion, rows=targets).value(whitener(own)))
        tolerance = max(tolerance, 1e-14 * np.linalg.cond(unit_columns(own)[0]))
    return float(layout.weights @ values), tolerance


def _strata(layout: Layout, rows: Floats) -> Floats:
    """Rows for the information within the blocks, and for that between them."""
    blocks = layout.blocks
    if not blocks.ratio:
        return rows
    means = blocks.means(rows)
    between = means / np.sqrt(1 / blocks.sizes + blocks.ratio)[:, None]
    return np.vstack([rows - means[blocks.of], between])


def _certified(layout: Layout, certificate: RegionCertificate | StackedCertificate | None) -> float:
    confirm(certificate, "the bound has no certificate")
    assert certificate is not None
    if isinstance(certificate, StackedCertificate):
        assert isinstance(layout, StackedLayout)
        sound = not np.triu(certificate.roots, 1).any() and (certificate.shares >= 0).all()
        confirm(sound, "the certificate is malformed")
        most = 2 * certificate.rounds + 2
        return stacked_bound(
            layout, completed(layout, certificate, 1e-12, lambda rounds: rounds < most)
        )
    shares = certificate.shares
    size = layout.problem.parameters
    gram, wanted = (
        rows.T @ rows for rows in (certificate.rows, mean_block(layout, np.abs(shares)))
    )
    same = np.allclose(gram, wanted, rtol=0, atol=1e-12 * np.trace(wanted))
    confirm(same and np.abs(shares).sum() <= 1 + 1e-12, "the certificate is for another criterion")
    confirm(
        not np.tril(certificate.root, -1).any() and len(certificate.root) == size,
        "the certificate is malformed",
    )
    known = layout.problem.regressors
    differences = (layout.region.regressors(layout.sample) - known) @ layout.axes
    confirm(
        np.abs(differences).max() <= 1e-9 + 100 * layout.white.noise, "the region has another model"
    )
    again = Maximiser(layout).completed(
        certificate, 1e-12, lambda rounds: rounds < 2 * certificate.rounds + 2
    )
    return certified_bound(layout, replace(certificate, ceilings=again.ceilings))


def _best_neighbour(layout: Layout, design: Floats, tries: int) -> float:
    """Among some designs with one run moved, or two swapped."""
    rng = np.random.default_rng(0)
    best = np.inf
    for turn in range(tries):
        moved = design.copy()
        run = rng.integers(len(design))
        others = design if turn % 2 and layout.blocks.ratio else layout.sample
        alike = np.flatnonzero((others[:, layout.hard] == design[run, layout.hard]).all(axis=1))
        if len(alike):
            moved[run] = others[other := rng.choice(alike)]
            if others is design:
                moved[other] = design[run]
            best = min(best, layout.value(moved, CLEARLY))
    return best
