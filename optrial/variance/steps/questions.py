"""The subgroups of `by`, and the terms of `effect_model`."""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from optrial import limits
from optrial.formulas.model_matrix import covariate_matrix
from optrial.numerics.linalg import Floats, Ints
from optrial.spec.base import as_list
from optrial.tables.table import Table, Warn, as_text
from optrial.variance.spec import VarianceSpec


@dataclass(frozen=True)
class Questions:
    groups: list[Ints] = field(default_factory=list)
    """For each column of `by`, each unit's subgroup, or −1."""
    group_names: list[list[str]] = field(default_factory=list)
    model: Floats | None = None
    terms: list[str] = field(default_factory=list)


def prepare_questions(spec: VarianceSpec, units: Table, warn: Warn) -> Questions:
    groups, names = [], []
    for name in as_list(spec.by):
        column = units.column(name, "variance.by", warn, complete=False)
        codes, values = pd.factorize(column, sort=True)
        mend = "Group its values in a column of their own, or put it in `effect_model`."
        limits.require_within(len(values), limits.SUBGROUPS, f"subgroups by `{name}`", mend)
        if (codes < 0).any():
            warn(f"`{name}` is missing in {units.place(codes < 0)}. They are in no subgroup.")
        groups.append(np.asarray(codes))
        names.append([f"{name}={text}" for text in as_text(pd.Series(values))])
    if spec.effect_model is None:
        return Questions(groups, names)
    key = "variance.effect_model"
    matrix = covariate_matrix(spec.effect_model, units, key, spec.missing, warn)[0]
    return Questions(groups, names, matrix.values, matrix.terms)
