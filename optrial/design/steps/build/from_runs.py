"""The settings that a table of finished runs implies, for an analysis without a design."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from optrial.design.steps.build.mixtures import mixture_components, weighed_components
from optrial.errors import Warn, quiet
from optrial.formulas.expression import parse_expression, quoted
from optrial.formulas.formula import parse_formula
from optrial.formulas.model_matrix import has_intercept, model_matrix
from optrial.models.families import FAMILIES
from optrial.models.regression import Regression, model_columns
from optrial.spec.base import as_list
from optrial.tables.table import Table, as_text, fold


def implied_settings(runs: Table, given: Mapping[str, Any], warn: Warn) -> dict[str, Any]:
    """The keys of `design` that `given` leaves out, as far as the runs show them."""
    declared = dict(given["factors"] or {})
    names = model_columns(Regression(given["model"], given["mean"], given["parameters"]), runs)
    others = [*as_list(given["hard_to_change"]), *parse_expression(given["where"] or "1").names]
    names = list(dict.fromkeys(names + [runs.find(name, "factors") for name in others]))
    factors = parse_formula(given["model"]).factors if given["model"] else ()
    categories = {fold(name) for factor in factors for name in factor.names_given_to("C")}
    inferred = {
        name: _factor(runs.quantities(runs.column(name, "runs", warn)), fold(name) in categories)
        for name in names
        if fold(name) not in map(fold, declared)
    }
    settings: dict[str, Any] = {"runs": len(runs), "factors": inferred | declared}
    where = given["where"]
    if total := _total(runs.frame[names], given["model"], where or "1", warn):
        settings["where"] = f"{total} and ({where})" if where else total
    blocks = dict(given["blocks"] or {})
    if runs.lookup("block") and not blocks.keys() & {"count", "sizes"}:
        labels = as_text(runs.column("block", "runs", warn)).map(fold)
        sizes = labels.value_counts(sort=False)
        sizes = sizes.sort_index(key=pd.to_numeric) if labels.str.isdigit().all() else sizes
        settings["blocks"] = blocks | {"sizes": sizes.tolist()}
    family = FAMILIES.get(given["family"])
    if given["model"] and given["parameters"] is None and family and not family.is_normal:
        settings["parameters"] = [0.0] * len(
            model_matrix(given["model"], runs, "model", quiet).terms
        )
    return settings


def _total(settings: pd.DataFrame, model: str | None, where: str, warn: Warn) -> str | None:
    """The equation of any mixture among the factors, unless `where` has one for it."""
    exact = mixture_components(settings, least=2)
    # Only a mixture's model has a reason to do without an intercept.
    loose = not exact and model is not None and not has_intercept(model)
    if not (blend := weighed_components(settings) if loose else exact):
        return None
    if "==" in where and set(map(fold, blend)) <= set(map(fold, parse_expression(where).names)):
        return None
    total = settings[blend].sum(axis=1).median()
    # Blends typed as 0.333 add up to 0.999.
    rounded = float(f"{total:.2g}")
    total = rounded if abs(total / rounded - 1) < 3e-3 else total
    equation = f"{' + '.join(map(quoted, blend))} == {total:.12g}"
    if loose:
        warn(f"The runs nearly meet {equation}, so the best setting is sought among those blends.")
    return equation


def _factor(column: pd.Series, is_category: bool) -> Any:
    """A numeric factor ranges from its lowest to its highest run. Any other has its levels."""
    if column.dtype.kind not in "fi":
        return sorted(as_text(column).unique())
    if is_category or column.nunique() == 1:
        return sorted(column.unique().tolist())
    return {"min": float(column.min()), "max": float(column.max())}
