"""A design's properties beyond its value: other criteria, prediction variance, aliases, slacks."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from optrial import limits
from optrial.design.analysis.degrees_of_freedom import degrees_of_freedom, point_numbers
from optrial.design.core.certificate.region import SensitivityMaximiser
from optrial.design.core.criteria import CRITERIA
from optrial.design.core.criterion import Criterion
from optrial.design.core.engines.candidates.milp.covariance_bounds import CovarianceBounds
from optrial.design.core.engines.candidates.tree.approximate import approximate_design
from optrial.design.core.engines.coordinate.relaxation import relaxed_certificate
from optrial.design.core.problem import DesignProblem
from optrial.design.core.region.points import uniform_points
from optrial.design.core.result import ExactDesign
from optrial.design.steps.build.aliases import alias_table
from optrial.design.steps.build.setup import DesignSetup
from optrial.design.steps.describe.findings import Findings
from optrial.design.steps.describe.power import Powers
from optrial.design.steps.describe.robustness import across_prior, prior_mean_criteria
from optrial.design.steps.describe.runs import Runs
from optrial.errors import Warn, listing
from optrial.numerics.linalg import dependent_columns, one_blas_thread, row_squares
from optrial.runtime.monitor import Monitor

_SHOWN = [name for name, definition in CRITERIA.items() if definition.always_reported]


def covariance_table(setup: DesignSetup, runs: Runs) -> pd.DataFrame:
    """The covariance of the estimates for an error variance of 1, by term."""
    return pd.DataFrame(
        runs.root @ runs.root.T, index=setup.labels.terms, columns=setup.labels.terms
    )


def design_figures(setup: DesignSetup, runs: Runs) -> dict[str, Any]:
    """The mean prediction variance, and the degrees of freedom for pure error and lack of fit."""
    average = setup.labels.average
    problem = setup.problem
    variances = row_squares((average.rows if average else problem.regressors) @ runs.root)
    mean = float(variances.sum() if average else variances.mean())
    if problem.is_bayesian:
        mean = prior_mean_criteria(setup, runs)["mean"]
    points = point_numbers(runs.table.frame, setup.labels.factors)
    pure, lack = degrees_of_freedom(points, runs.rows, runs.blocks, runs.root)
    return {"mean_prediction_variance": mean, "pure_error_df": pure, "lack_of_fit_df": lack}


def figures_and_tables(
    setup: DesignSetup,
    runs: Runs,
    power: Powers,
    wanted: float | None,
    found: Findings,
    warn: Warn,
) -> tuple[dict[str, Any], dict[str, pd.DataFrame]]:
    """The figures and the delivered tables that both a run and the Python function give."""
    labels = setup.labels
    figures = design_figures(setup, runs) | {
        "least_power": power.least,
        "fit": found.result,
        "prior": None,
    }
    tables = {
        "terms": power.terms,
        "power": power.effects,
        "aliases": alias_table(
            labels.regression, labels.omitted, setup.points, runs.table, runs.blocks
        ),
    } | found.tables
    problem = setup.problem
    if wanted and (power.least or 0) < wanted:
        reached = (
            "some effect cannot be tested, or all are guessed to be 0"
            if power.least is None
            else f"the least is {power.least:.1%}"
        )
        exhausted = problem.runs and problem.upper.sum() <= problem.runs
        mend = "Add candidates, raise `max_replicates`" if exhausted else "Allow more `runs`"
        mend += ", loosen a constraint" * bool(problem.on_counts)
        warn(
            f"{len(runs.table)} runs do not give every effect {wanted:.0%} power: {reached}."
            f" {mend}, or see power.csv."
        )
    if problem.is_bayesian and len(problem.prior.nodes) > 1:
        figures["prior"], tables["prior"] = across_prior(setup, runs, warn)
    return figures, tables


def prediction_curve(setup: DesignSetup, runs: Runs) -> pd.DataFrame:
    """The prediction variance that a given fraction of the candidates or the region stays below."""
    fractions = np.linspace(0, 1, 201)
    problem = setup.problem
    rows = problem.regressors
    weighing = None
    if not problem.is_listed:
        points, weights = uniform_points(problem.space.region, 20_000, np.random.default_rng(0))
        if len(points) > 200:
            rows = problem.space.region.regressors(points)
            weighing = weights
    each = (
        row_squares(rows.reshape(-1, len(runs.root)) @ runs.root).reshape(len(rows), -1).sum(axis=1)
    )
    if problem.is_bayesian and problem.prior.table is not None and len(problem.prior.nodes) == 1:
        each = ((problem.prior.table @ runs.root) ** 2).sum(axis=(1, 2, 3))
    variances = np.quantile(each, fractions, weights=weighing, method="inverted_cdf")
    return pd.DataFrame({"fraction": fractions, "variance": variances})


def slack_table(setup: DesignSetup, runs: Runs, found: ExactDesign) -> pd.DataFrame:
    """How far the design is from the limit of each constraint."""
    problem = setup.problem
    if problem.by_points:
        costs = problem.space.costs_at(found.points).T
        rules = (
            replace(rule, coefficients=cost)
            for rule, cost in zip(problem.on_counts, costs, strict=True)
        )
        problem = replace(problem, on_counts=tuple(rules))
    counts = np.ones(problem.runs, dtype=np.int64) if problem.by_points else found.counts
    slacks = [(name, slack) for name, slack, _ in problem.slacks(counts, runs.root)]
    table = pd.DataFrame(slacks, columns=["constraint", "slack"]).astype(
        {"constraint": "str", "slack": float}
    )
    return table.groupby("constraint", sort=False, as_index=False).min()


def named_criterion(setup: DesignSetup, name: str) -> Criterion:
    """The criterion as criteria.csv reports it: without weights, and over the whole region."""
    labels = setup.labels
    problem = setup.problem
    definition = CRITERIA[name]
    rows = problem.regressors
    if not definition.always_reported:
        return problem.criterion
    if definition.is_mean_prediction_variance:
        if labels.average:
            rows = labels.average.rows * np.sqrt(float(labels.size or 1))
    elif definition.of_predictions and name != problem.criterion.name and problem.by_points:
        extremes = SensitivityMaximiser(problem).extremes if problem.space.region.is_box else None
        rows = rows if extremes is None else extremes
    return Criterion.named(name, rows)


def criteria_table(
    setup: DesignSetup,
    runs: Runs,
    found: ExactDesign,
    rng: np.random.Generator,
    monitor: Monitor,
) -> pd.DataFrame:
    """The design's value under every criterion, and a lower limit on its efficiency there.

    The efficiency is against that criterion's optimal approximate design, with the same number
    of runs and no constraints.
    """
    problem = setup.problem
    names = list(dict.fromkeys([*_SHOWN, problem.criterion.name]))
    rows = []
    if problem.is_bayesian:
        values = prior_mean_criteria(setup, runs)
        name = problem.criterion.name
        known = (
            problem.criterion.efficiency(found.value, found.bound)
            if found.bound > -np.inf and not found.by_tree
            else np.nan
        )
        rows = [
            (each, values[each], known if each == name and not len(problem.fixed) else np.nan)
            for each in names
        ]
        return pd.DataFrame(rows, columns=["criterion", "value", "efficiency"])
    criteria = [named_criterion(setup, name) for name in names]
    free = _unconstrained(problem, setup.labels.max_replicates)
    # A bound for a grid is none for the ranges that it lies in.
    bounded = not dependent_columns(problem.regressors) and (
        problem.by_points or not setup.labels.continuous
    )
    for position, criterion in enumerate(criteria):
        value = criterion.value(runs.root)
        best = np.nan
        if bounded and monitor.affords(3e-9 * problem.regressors.size * problem.parameters):
            part = monitor.share(1 / (len(criteria) - position), silent=True)
            unconstrained = replace(free, criterion=criterion)
            if not problem.by_points:
                best = approximate_design(unconstrained, None, rng, part).bound
            elif criterion.size == 1:
                best = _region_bound(unconstrained, rng, part)
        rows.append((criterion.name, value + 0.0, criterion.efficiency(value, best)))
    table = pd.DataFrame(rows, columns=["criterion", "value", "efficiency"])
    return _within_the_candidates(table, monitor.warn) if len(problem.fixed) else table


def _within_the_candidates(criteria: pd.DataFrame, warn: Warn) -> pd.DataFrame:
    """Without the efficiencies above 100%, which only fixed runs off the candidates can reach."""
    above = criteria["efficiency"] > 1 + limits.OPTIMAL_GAP
    if above.any():
        warn(
            f"Under {listing(criteria['criterion'][above])} this design beats every design of"
            " allowed runs, so criteria.csv gives no efficiency there. Some fixed runs are outside"
            " the ranges, off the levels, or repeated more often than `max_replicates` allows."
        )
    return criteria.assign(efficiency=criteria["efficiency"].mask(above).clip(upper=1.0))


def _unconstrained(problem: DesignProblem, max_replicates: int) -> DesignProblem:
    """The problem of choosing all the runs afresh, with no constraints and no run fixed."""
    most = max(max_replicates, -(-problem.total_runs // problem.candidates))
    space = problem.given_space
    return replace(
        problem,
        runs=problem.total_runs,
        upper=np.full(problem.candidates, most),
        fixed=problem.fixed[:0],
        on_counts=(),
        on_covariance=(),
        limits=(),
        given_space=space
        and replace(space, fixed_points=space.fixed_points[:0], max_replicates=most),
    )


def _region_bound(problem: DesignProblem, rng: np.random.Generator, monitor: Monitor) -> float:
    """A bound for the problem with every run new, in the same blocks."""
    with one_blas_thread():
        certificate = relaxed_certificate(
            SensitivityMaximiser(problem), None, np.ones(1), rng, monitor
        )
    return certificate.bound(problem) if certificate else np.nan


def bounds_table(bounds: CovarianceBounds, terms: list[str]) -> pd.DataFrame:
    """The interval for each covariance, from each argument that bounds it."""
    j, k = np.triu_indices(len(terms))
    names = np.array(terms)
    pieces = [
        pd.DataFrame(
            {
                "row": names[j],
                "col": names[k],
                "source": source,
                "low": low[j, k],
                "high": high[j, k],
            }
        )
        for source, (low, high) in {"tightest": (bounds.low, bounds.high), **bounds.sources}.items()
    ]
    return pd.concat(pieces, ignore_index=True)
