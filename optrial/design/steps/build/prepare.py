"""From the `design` section and its tables to a design problem."""

from dataclasses import replace

import numpy as np

from optrial.design.analysis.responses import Responses
from optrial.design.core.aliasing import Interactions
from optrial.design.core.blocks import Blocks
from optrial.design.core.criteria import CRITERIA
from optrial.design.core.criterion import Criterion, Limit
from optrial.design.core.problem import DesignProblem
from optrial.design.core.region.region import Region
from optrial.design.spec import CriterionLimit, DesignSpec
from optrial.design.steps.build.aliases import alias_terms
from optrial.design.steps.build.averages import Average, region_average
from optrial.design.steps.build.batches import Budget, batch_shares
from optrial.design.steps.build.blocking import (
    hard_factors,
    require_constant,
    require_estimable_in_blocks,
    run_blocks,
)
from optrial.design.steps.build.candidates import CandidateSet, find_candidates
from optrial.design.steps.build.constraints import (
    count_rules,
    covariance_rules,
    criterion_of,
    sides,
)
from optrial.design.steps.build.estimability import (
    refuse_confounding,
    require_estimable,
    warn_of_coding,
    warn_of_origin,
    warn_of_scales,
)
from optrial.design.steps.build.fixed_runs import fixed_table, joined, locate, one_row_a_run
from optrial.design.steps.build.learning import learnt, with_typical_trials
from optrial.design.steps.build.priors import Priors
from optrial.design.steps.build.quadrature import with_prior
from optrial.design.steps.build.region import (
    modelled_region,
    on_region,
    on_table,
    with_begun_plots,
)
from optrial.design.steps.build.regression import regression_of
from optrial.design.steps.build.responses import read_responses, with_numbers
from optrial.design.steps.build.rounding import rounded_dependency
from optrial.design.steps.build.setup import DesignLabels, DesignSetup
from optrial.errors import InputError, Warn
from optrial.formulas.expression import parse_expression
from optrial.formulas.model_matrix import ModelMatrix
from optrial.models.regression import Regression, model_columns
from optrial.models.rows import regressors
from optrial.numerics.linalg import Floats, triangle, with_intercept
from optrial.tables.table import Table

_MOST_EFFECT_CELLS = 5_000_000


def prepare_design(
    spec: DesignSpec,
    table: Table | None,
    done: Table | None,
    needs_list: bool,
    warn: Warn,
    reduce_at: float | None = None,
) -> DesignSetup:
    """The design problem of a spec, with its `table` of candidates and the runs `done` so far.

    Any responses are fitted first, since the estimates replace the guessed parameters.
    `needs_list` is whether the method works only on listed candidates. With `reduce_at`, the runs
    are for the model as it is reduced at that level.
    """
    regression = regression_of(spec)
    space = find_candidates(spec, table, needs_list, warn)
    candidates = _without_negative_zeros(space.candidates)
    factors = model_columns(regression, candidates)
    hard = hard_factors(spec, candidates)
    as_typed = done
    done = with_numbers(spec, candidates, done, warn)
    responses = read_responses(spec, candidates, done, as_typed, warn)
    regression = with_typical_trials(regression, responses)
    done = one_row_a_run(candidates, done, warn)
    fixed = _fixed_runs(spec, candidates, done, factors + hard, warn)
    blocks = _so_far(spec, run_blocks(spec, candidates, done, warn), len(fixed), responses)
    require_constant(blocks, fixed, hard)
    space = with_begun_plots(replace(space, candidates=candidates), fixed, blocks, hard)
    points = joined(space.candidates, fixed)
    count = len(space.candidates)
    matrix = regressors(regression, points, count, warn)
    priors = Priors.of(spec.parameters)
    if responses and len(responses.observed):
        responses, regression = learnt(
            responses, regression, matrix.terms, points, count, blocks, reduce_at, warn
        )
        if responses.full_model:
            matrix = regressors(regression, points, count, warn)
            priors = Priors.of(regression.parameters)
    if responses and (estimates := responses.estimates):
        blocks = replace(blocks, ratio=estimates.ratio)
        if regression.parameters:
            _warn_outside(priors, regression, matrix.terms, estimates.values, warn)
            regression = replace(
                regression,
                parameters=dict(zip(matrix.terms, estimates.values.tolist(), strict=True)),
            )
            matrix = regressors(regression, points, count, warn)
            priors = Priors.of(regression.parameters)
    most = min(spec.max_replicates or (spec.runs if table is None else 1), len(blocks.of))
    stacked = bool(priors.uncertain) or len(regression.means) > 1
    labels = DesignLabels(
        terms=matrix.terms,
        factors=factors,
        continuous=space.continuous,
        fixed_at=locate(space.candidates, fixed, most),
        max_replicates=most,
        regression=regression,
        omitted=alias_terms(regression, points, matrix.values[:count], table is None),
        variables=space.compiler.factors
        if space.compiler and not (stacked and space.complete)
        else None,
        where=spec.where,
        size=space.size,
        priors=priors if stacked else None,
        responses=responses,
        later_runs=spec.runs - len(blocks.of),
    )
    warn_of_scales(spec, space.candidates, factors, warn)
    warn_of_coding(spec, matrix, warn)
    warn_of_origin(spec, space.candidates, factors, warn)
    return _posed(spec, space, fixed, blocks, matrix, labels, warn)


def _posed(
    spec: DesignSpec,
    space: CandidateSet,
    fixed: Table,
    blocks: Blocks,
    matrix: ModelMatrix,
    labels: DesignLabels,
    warn: Warn,
) -> DesignSetup:
    """The setup with its problem: the criterion, the constraints, and any space, blocks and
    prior.
    """
    assert labels.regression
    points = joined(space.candidates, fixed)
    count = len(space.candidates)
    omitted = labels.omitted
    rows = matrix.values[:count]
    models = [(labels.regression, matrix)]
    effects = np.zeros((len(points), 0))
    if omitted and count * (omitted.pairs.max() + 1) <= _MOST_EFFECT_CELLS:
        models.append((omitted.effects, regressors(omitted.effects, points, count)))
        effects = models[1][1].values
    budgets = count_rules(spec, points, count, warn)
    region = None
    ranged = bool(labels.continuous) or not space.complete
    most = labels.max_replicates
    if labels.variables and (ranged or spec.blocks):
        signed = [(rule, sign) for rule in spec.constraints for _, sign, _ in sides(rule)]
        costs = [(*side, budget.rule.origin) for side, budget in zip(signed, budgets, strict=True)]
        region = modelled_region(space, points, models, costs)
    criteria = _Criteria(space, region if ranged and not labels.priors else None, matrix, warn)
    problem = DesignProblem(
        regressors=rows,
        runs=len(blocks.of) - len(fixed),
        criterion=criteria.of(spec, "design"),
        upper=np.maximum(most - labels.fixed_counts(count), 0),
        fixed=matrix.values[count:],
        on_counts=tuple(budget.rule for budget in budgets),
        on_covariance=tuple(covariance_rules(spec, labels.terms)),
        limits=tuple(
            Limit(criteria.of(limit, "design.limits"), limit.max) for limit in spec.limits
        ),
    )
    if spec.batch and len(blocks.of) < min(spec.runs, len(labels.terms) / labels.responses_per_run):
        raise InputError(
            f"`design.batch` brings the runs to {len(blocks.of)}, too few for the model's"
            f" {len(labels.terms)} parameters. Make the first batch larger."
        )
    if not labels.priors:
        require_estimable(problem, labels.terms, labels.guessed, warn)
        if confounding := rounded_dependency(spec, labels.regression, points, count, matrix.values):
            refuse_confounding(confounding, labels.terms, points.name, warn)
    if labels.later_runs and budgets:
        problem = _for_one_batch(spec, problem, budgets, labels, space, warn)
    labels = replace(labels, average=criteria.average, estimated=" ".join(criteria.estimated))
    setup = DesignSetup(problem, points, labels)
    if omitted and effects.size:
        moments = labels.average.rows if labels.average else triangle(rows) / np.sqrt(count)
        setup = replace(setup, interactions=Interactions(effects, omitted.pairs, moments))
    if space.complete and not spec.blocks and not labels.priors:
        return setup
    hard = hard_factors(spec, space.candidates)
    if region:
        problem = on_region(problem, space, region, fixed, blocks, hard, most)
    else:
        problem = on_table(problem, points, effects, labels.fixed_at, blocks, hard, most)
    setup = replace(setup, problem=problem)
    if labels.priors:
        return with_prior(spec, setup, warn)
    require_estimable_in_blocks(problem, labels.terms, warn)
    return setup


def _for_one_batch(
    spec: DesignSpec,
    problem: DesignProblem,
    budgets: list[Budget],
    labels: DesignLabels,
    space: CandidateSet,
    warn: Warn,
) -> DesignProblem:
    """The problem with this batch's share of each constraint."""
    assert labels.regression
    rows = problem.all_rows
    if not labels.regression.intercept:  # fixed blocks take a dimension too
        rows = with_intercept(rows)
    most = spec.max_replicates or (spec.runs if spec.factors else 1)
    room = np.maximum(most - labels.fixed_counts(problem.candidates), 0)
    shares = batch_shares(
        replace(problem, upper=room),
        budgets,
        labels.later_runs,
        rows if labels.responses_per_run == 1 else None,
        space.complete,
        warn,
    )
    return replace(problem, on_counts=shares)


def _warn_outside(
    priors: Priors, spec: Regression, terms: list[str], estimates: Floats, warn: Warn
) -> None:
    """Warn of each estimate that lies outside its prior."""
    low, high = spec.by_term(np.array([priors.low, priors.high]), terms)
    for k in np.flatnonzero((low < high) & ((estimates < low) | (estimates > high))):
        warn(
            f"The estimate of {terms[k]}, {estimates[k]:.4g}, is outside its prior of {low[k]:g} to"
            f" {high[k]:g}. It replaces the prior all the same, so look at the fit."
        )


def _so_far(spec: DesignSpec, blocks: Blocks, made: int, responses: Responses | None) -> Blocks:
    """The blocks of the fixed runs, and of those that are to be chosen now."""
    if spec.batch is None:
        return blocks
    kept = blocks.of[: made + max(spec.batch - (responses.pending if responses else 0), 0)]
    if not (sizes := np.bincount(kept)).all():
        raise InputError(
            f"`design.batch` fills the blocks in their order, but block {sizes.argmin() + 1}"
            " would be empty while a later one is not. Renumber `block` in the fixed runs."
        )
    return replace(blocks, of=kept)


def _fixed_runs(
    spec: DesignSpec, candidates: Table, done: Table | None, factors: list[str], warn: Warn
) -> Table:
    texts = [text for rule in spec.constraints for text in (rule.where, rule.sum) if text]
    names = [name for text in texts for name in parse_expression(text).names]
    needed = factors + [candidates.find(name, "design.constraints") for name in names]
    for name in needed:
        candidates.column(name, "design.candidates", warn)
    fixed = fixed_table(candidates, done, needed, warn)
    if len(fixed) > spec.runs:
        raise InputError(
            f"`design.runs` is {spec.runs}, but it includes the {len(fixed)} fixed runs. Raise it."
        )
    return _without_negative_zeros(fixed)


def _without_negative_zeros(table: Table) -> Table:
    """Rounding leaves −0.0 in tables, which a run sheet would show."""
    numbers = table.frame.select_dtypes("float")
    signed = [name for name, column in numbers.items() if np.signbit(column[column == 0]).any()]
    return replace(table, frame=table.frame.assign(**{n: numbers[n] + 0.0 for n in signed}))


class _Criteria:
    """Builds criteria over the candidates, or over the `region` if they are not all of it."""

    def __init__(
        self, space: CandidateSet, region: Region | None, matrix: ModelMatrix, warn: Warn
    ) -> None:
        self.space = space
        self.region = region
        self.terms = matrix.terms
        self.warn = warn
        self.rows: Floats = matrix.values[: len(space.candidates)]
        self.estimated = dict.fromkeys(filter(None, [space.caveat]))
        self.average = self._average(None, "") if region else None

    def _average(self, weights: str | None, key: str) -> Average:
        assert self.region and self.space.compiler
        factors = self.space.compiler.factors
        return region_average(
            self.region, factors, factors.points(self.space.candidates), weights, key, self.warn
        )

    def of(self, spec: DesignSpec | CriterionLimit, key: str) -> Criterion:
        name = spec.criterion
        if self.average and CRITERIA[name].is_mean_prediction_variance:
            average = (
                self._average(spec.weights, f"{key}.weights") if spec.weights else self.average
            )
            if average.estimate:
                self.estimated[f"The mean in criterion {name} is estimated {average.estimate}."] = (
                    None
                )
            return Criterion.named(name, average.rows * np.sqrt(float(self.space.size or 1)))
        if self.average and CRITERIA[name].of_predictions:
            self.estimated[
                f"Criterion {name} is the largest variance at {len(self.rows):,} points"
                " of the region."
            ] = None
        return criterion_of(spec, key, self.rows, self.terms, self.space.candidates, self.warn)
