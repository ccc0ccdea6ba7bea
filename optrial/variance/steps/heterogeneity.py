"""The subgroups of `by`, and the terms of `effect_model`."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from optrial import limits
from optrial.errors import Warn
from optrial.formulas.covariates import covariate_matrix
from optrial.formulas.model_matrix import IS_MISSING, Levels
from optrial.numerics.linalg import Bools, Floats, Ints
from optrial.spec.base import as_list
from optrial.stored_names import stored_as
from optrial.tables.table import Table, as_text
from optrial.variance.core.estimands.linear_estimator import LinearEstimator
from optrial.variance.core.groups import shared_value
from optrial.variance.spec import VarianceSpec
from optrial.variance.steps.data_checks import warn_of_missing_levels


@stored_as("Questions")
@dataclass(frozen=True)
class Heterogeneity:
    """The subgroups and the effect model with which the user asks how the effect varies."""

    groups: list[Ints] = field(default_factory=list)
    """For each column of `by`, each unit's subgroup, or −1."""
    group_names: list[list[str]] = field(default_factory=list)
    model: Floats | None = None
    terms: list[str] = field(default_factory=list)
    levels: list[Levels] = field(default_factory=list)
    """Those of `effect_model`."""


def prepare_heterogeneity(spec: VarianceSpec, units: Table, warn: Warn) -> Heterogeneity:
    """Reads the subgroups of `by` and the model matrix of `effect_model` from the units."""
    groups = []
    names = []
    for name in as_list(spec.by):
        labels = units.as_labels(name, "variance.by", warn)
        distinct = labels.dropna().drop_duplicates().sort_values()
        # Numerals go in the order of their numbers.
        numbers = units.quantities(units.frame[labels.name][distinct.index])
        values = distinct[numbers.sort_values(kind="stable").index]
        codes = pd.Index(values).get_indexer(labels)
        mend = "Group its values in a column of their own, or put it in `effect_model`."
        limits.require_within(len(values), limits.SUBGROUPS, f"subgroups by `{name}`", mend)
        if (blank := (codes < 0) & ~units.erased).any():
            warn(f"`{name}` is missing in {units.place(blank)}. They are in no subgroup.")
        groups.append(np.asarray(codes))
        names.append([f"{name}={text}" for text in as_text(values)])
    if spec.effect_model is None:
        return Heterogeneity(groups, names)
    key = "variance.effect_model"
    matrix = covariate_matrix(spec.effect_model, units, key, spec.missing, warn)[0]
    return Heterogeneity(
        groups=groups,
        group_names=names,
        model=matrix.values,
        terms=matrix.terms,
        levels=matrix.levels(),
    )


def checked_against_arms(
    heterogeneity: Heterogeneity,
    levels: Sequence[Levels],
    estimator: LinearEstimator,
    sides: dict[str, Bools],
    warn: Warn,
) -> Heterogeneity:
    """What can be estimated with these arms, after warning of categories that only one has.

    `levels` are those of the estimator's covariates, and `sides` marks each arm's units.
    """
    if estimator.fits in ("slopes", "common slopes"):
        # Blocks that attrition leaves without an arm are left out, with a warning of their own.
        blocks = estimator.experiment.blocks
        others = [factor for factor in levels if not _are_blocks(factor, blocks)]
        consequence = (
            "The data cannot separate the effect in that category from the category's own"
            " difference, so the estimate relies on `model` being right. Merge the category with"
            " another, or leave it out with `where`."
        )
        warn_of_missing_levels(others, sides, consequence, warn)
    consequence = "So `effect_model` cannot be fitted. Merge the category with another."
    warn_of_missing_levels(heterogeneity.levels, sides, consequence, warn)
    return _with_estimable_indicators(heterogeneity, list(sides.values()), warn)


def _are_blocks(factor: Levels, blocks: Ints | None) -> bool:
    """Whether the factor is constant in each block."""
    if blocks is None:
        return False
    return bool((shared_value(blocks, factor.codes)[blocks] == factor.codes).all())


def _with_estimable_indicators(
    heterogeneity: Heterogeneity, sides: list[Bools], warn: Warn
) -> Heterogeneity:
    """The effect model without those indicators of missing values that are constant in an arm.

    They would leave every coefficient undefined. `sides` marks each arm's units.
    """
    model = heterogeneity.model
    if model is None or not all(side.any() for side in sides):
        return heterogeneity
    kept = []
    for place, term in enumerate(heterogeneity.terms):
        if term.endswith(IS_MISSING) and not all(np.ptp(model[side, place]) for side in sides):
            warn(
                f"`variance.effect_model`: the indicator that {term} is left out: an arm has none."
            )
        else:
            kept.append(place)
    return replace(
        heterogeneity, model=model[:, kept], terms=[heterogeneity.terms[k] for k in kept]
    )
