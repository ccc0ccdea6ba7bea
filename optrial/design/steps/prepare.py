"""From the `design` section and its tables to a design problem."""

from dataclasses import replace

import numpy as np

from optrial.design.core.aliasing import Interactions
from optrial.design.core.problem import Criterion, DesignProblem, Limit
from optrial.design.core.region.region import Region
from optrial.design.spec import CriterionLimit, DesignSpec
from optrial.design.steps.aliases import omitted_interactions, quietly
from optrial.design.steps.averages import Average, region_average
from optrial.design.steps.blocking import (
    hard_factors,
    require_constant,
    require_estimable_in_blocks,
    run_blocks,
)
from optrial.design.steps.estimability import (
    refuse_confounding,
    require_estimable,
    warn_of_coding,
    warn_of_scales,
)
from optrial.design.steps.fixed_runs import fixed_table, joined, locate, one_row_a_run
from optrial.design.steps.layouts import (
    modelled_region,
    region_layout,
    table_layout,
    with_begun_plots,
)
from optrial.design.steps.regressors import Regression, model_columns, regressors
from optrial.design.steps.rounding import rounded_dependency
from optrial.design.steps.rules import count_rules, covariance_rules, criterion_of, sides
from optrial.design.steps.setup import DesignLabels, DesignSetup
from optrial.design.steps.space import Space, find_space
from optrial.errors import InputError
from optrial.formulas.expression import parse_expression
from optrial.formulas.model_matrix import ModelMatrix
from optrial.numerics.linalg import Floats, triangle
from optrial.tables.table import Table, Warn

_MOST_EFFECT_CELLS = 5_000_000


def prepare_design(
    spec: DesignSpec, table: Table | None, done: Table | None, needs_list: bool, warn: Warn
) -> DesignSetup:
    """`needs_list` is whether the method works only on listed candidates."""
    regression, space = Regression.of(spec), find_space(spec, table, needs_list, warn)
    factors, hard = (
        model_columns(regression, space.candidates),
        hard_factors(spec, space.candidates),
    )
    done = one_row_a_run(space.candidates, done, warn)
    fixed = _fixed_runs(spec, space.candidates, done, factors + hard, warn)
    blocks = run_blocks(spec, space.candidates, done, warn)
    require_constant(blocks, fixed, hard)
    space = with_begun_plots(space, fixed, blocks, hard)
    points, count = joined(space.candidates, fixed), len(space.candidates)
    matrix = regressors(regression, points, count, warn)
    rows, terms, models = matrix.values[:count], matrix.terms, [(regression, matrix)]
    omitted = omitted_interactions(regression, points, rows, table is None)
    if omitted and count * (omitted.pairs.max() + 1) <= _MOST_EFFECT_CELLS:
        models.append((omitted.effects, quietly(omitted.effects, points, count)))
    on_counts, region = tuple(count_rules(spec, points, count, warn)), space.region
    ranged = region is not None and (region.continuous.any() or not space.complete)
    if region and (ranged or spec.blocks):
        signed = [(rule, sign) for rule in spec.constraints for _, sign, _ in sides(rule)]
        region = modelled_region(space, points, models, signed)
    criteria = _Criteria(space, region if ranged else None, matrix, warn)
    most = min(spec.max_replicates or (spec.runs if table is None else 1), spec.runs)
    fixed_at = locate(space.candidates, fixed, most)
    problem = DesignProblem(
        regressors=rows,
        runs=spec.runs - len(fixed),
        criterion=criteria.of(spec, "design"),
        upper=np.maximum(most - np.bincount(fixed_at[fixed_at >= 0], minlength=count), 0),
        fixed=matrix.values[count:],
        on_counts=on_counts,
        on_covariance=tuple(covariance_rules(spec, terms)),
        limits=tuple(
            Limit(criteria.of(limit, "design.limits"), limit.max) for limit in spec.limits
        ),
    )
    require_estimable(problem, terms, warn)
    if confounding := rounded_dependency(spec, points, count, matrix.values):
        refuse_confounding(confounding, terms, points.name, warn)
    warn_of_scales(spec, space.candidates, factors, warn)
    warn_of_coding(spec, matrix, warn)
    variables = space.recording.factors if space.recording else None
    labels = DesignLabels(
        terms=terms,
        factors=factors,
        continuous=[n for n, own in zip(variables.names, region.continuous, strict=True) if own]
        if variables and region
        else [],
        fixed_at=fixed_at,
        max_replicates=most,
        regression=regression,
        omitted=omitted,
        variables=variables,
        where=spec.where,
        average=criteria.average,
        size=space.size,
        estimated=" ".join(criteria.estimated),
    )
    setup, effects = DesignSetup(problem, points, labels), np.zeros((len(points), 0))
    if omitted and len(models) > 1:
        effects = models[1][1].values
        moments = labels.average.rows if labels.average else triangle(rows) / np.sqrt(count)
        setup = replace(setup, interactions=Interactions(effects, omitted.pairs, moments))
    if space.complete and not spec.blocks:
        return setup
    if region:
        layout = region_layout(problem, space, region, fixed, blocks, hard, most)
    else:
        layout = table_layout(problem, points, effects, fixed_at, blocks, hard, most)
    require_estimable_in_blocks(layout, terms, warn)
    return replace(setup, layout=layout)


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
    return fixed


class _Criteria:
    """Builds criteria over the candidates, or over the `region` if they are not all of it."""

    def __init__(
        self, space: Space, region: Region | None, matrix: ModelMatrix, warn: Warn
    ) -> None:
        self.space, self.region, self.terms, self.warn = space, region, matrix.terms, warn
        self.rows: Floats = matrix.values[: len(space.candidates)]
        self.estimated: dict[str, None] = {}
        self.average = self._average(None, "") if region else None

    def _average(self, weights: str | None, key: str) -> Average:
        assert self.region and self.space.recording
        factors = self.space.recording.factors
        return region_average(
            self.region, factors, factors.points(self.space.candidates), weights, key, self.warn
        )

    def of(self, spec: DesignSpec | CriterionLimit, key: str) -> Criterion:
        if self.average and spec.criterion == "I":
            average = (
                self._average(spec.weights, f"{key}.weights") if spec.weights else self.average
            )
            if average.estimate:
                self.estimated[f"The mean in criterion I is estimated {average.estimate}."] = None
            return Criterion.total("I", average.rows * np.sqrt(float(self.space.size or 1)))
        if self.average and spec.criterion == "G":
            self.estimated[
                f"Criterion G is the largest variance at {len(self.rows):,} points of the region."
            ] = None
        return criterion_of(spec, key, self.rows, self.terms, self.space.candidates, self.warn)
