"""A statistical model as the spec states it, and the names of its factors and terms."""

from dataclasses import dataclass, replace

import numpy as np

from optrial.errors import InputError, listing, suggestion
from optrial.formulas.expression import parse_expression
from optrial.formulas.formula import parse_formula
from optrial.models.families import FAMILIES, IDENTITY, Family, Link
from optrial.numerics.linalg import Floats
from optrial.spec.base import as_list
from optrial.tables.table import Table, fold


@dataclass(frozen=True)
class Regression:
    """A linear, generalised linear or nonlinear model. It has either a `model` or a `mean`."""

    model: str | None
    """The formula of the linear predictor."""
    mean: str | list[str] | None = None
    """An expression for the mean of each response."""
    parameters: dict[str, float] | list[float] | None = None
    """The guessed values. A parameter with a prior has the prior's centre."""
    family: str = "gaussian"
    coded: bool = False
    """Whether numeric factors are scaled to [−1, 1] before they enter the model."""
    coding: str = "reference"
    """How categories become columns: against a reference level, or in effect coding."""
    intercept: bool = True
    """False if the effects of fixed blocks take the intercept's place."""
    ends: dict[str, tuple[float, float]] | None = None
    """The settings of each continuous factor that are coded as −1 and 1. Any other factor is coded
    from its lowest to its highest candidate."""
    trials: float = 1.0
    """How many binomial trials a run has. Its information is that many times a single trial's."""

    @property
    def distribution(self) -> Family:
        """The family that `family` names."""
        return FAMILIES[self.family]

    @property
    def link(self) -> Link:
        """How the mean follows from the predictor. An expression gives the mean itself."""
        return self.distribution.link if self.mean is None else IDENTITY

    @property
    def means(self) -> list[str]:
        """The expression of each response's mean. A formula has none."""
        return as_list(self.mean)

    @property
    def linear(self) -> "Regression":
        """The same formula as an ordinary linear model, whose rows have no weights."""
        return replace(self, family="gaussian", parameters=None, trials=1.0)

    def by_term(self, given: Floats, terms: list[str]) -> Floats:
        """Reorders the last axis of `given` from the order of `parameters` to that of `terms`."""
        if self.mean is not None or not isinstance(self.parameters, dict):
            return given
        places = [term_index(name, terms, "design.parameters") for name in self.parameters]
        return np.asarray(given @ np.eye(len(terms))[places])

    def guesses(self, terms: list[str]) -> Floats:
        """The guessed parameters in the order of `terms`, or zeros if the model needs none."""
        given = self.parameters or [0.0] * len(terms)
        values = list(given.values()) if isinstance(given, dict) else given
        return self.by_term(np.array(values), terms)


def model_columns(spec: Regression, table: Table) -> list[str]:
    """The columns of the table that the model reads: its factors."""
    if spec.mean is None:
        return [table.find(name, "design.model") for name in parse_formula(spec.model or "").names]
    names = dict.fromkeys(name for text in spec.means for name in parse_expression(text).names)
    return [
        table.find(name, "design.mean") for name in names if name not in (spec.parameters or {})
    ]


def term_index(name: str, terms: list[str], key: str) -> int:
    """The place of the term that the spec's `key` names. Case and spaces need not match."""
    plain = [fold(term).replace(" ", "").replace("^", "**") for term in terms]
    wanted = "intercept" if name == "1" else fold(name).replace(" ", "").replace("^", "**")
    if name not in terms and wanted not in plain:
        raise InputError(f"`{key}`: the model has no term `{name}`. {suggestion(name, terms)}")
    return terms.index(name) if name in terms else plain.index(wanted)


def term_vector(given: dict[str, float] | list[float], terms: list[str], key: str) -> Floats:
    """One number a term, from a list in their order or a mapping by name. Others get 0."""
    if isinstance(given, list):
        if len(given) != len(terms):
            raise InputError(
                f"`{key}` needs {len(terms)} numbers, for {listing(terms, 30)}; it has"
                f" {len(given)}."
            )
        return np.array(given, dtype=float)
    vector = np.zeros(len(terms))
    for name, value in given.items():
        vector[term_index(name, terms, key)] += value
    return vector
