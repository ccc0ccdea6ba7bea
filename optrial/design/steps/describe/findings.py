"""What the responses so far show: the fits, the effects that matter, and the best setting."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from optrial.design.analysis.anova import EffectTest
from optrial.design.analysis.estimates import NoFitError
from optrial.design.analysis.fitted_response import FittedResponse, fitted_formula, fitted_means
from optrial.design.analysis.goals import Goal, same_response
from optrial.design.analysis.goodness import goodness, overdispersion, suggested_transformation
from optrial.design.analysis.inference import FittedModel
from optrial.design.analysis.observations import Observations
from optrial.design.analysis.responses import Responses
from optrial.design.analysis.transforms import back_transform
from optrial.design.core.blocks import Blocks
from optrial.design.steps.build.mixtures import mixture_components
from optrial.design.steps.build.setup import DesignSetup
from optrial.design.steps.describe.best_setting import BestSetting, best_setting
from optrial.design.steps.describe.slices import slice_table
from optrial.errors import InputError, Warn, listing, suggestion
from optrial.models.rows import regressors
from optrial.models.standardised import representative_rows
from optrial.report.words import finite_or_none

_SUMMARY = ["response", "sigma", "r2", "adjusted_r2", "predicted_r2", "runs", "lack_of_fit_p"]


@dataclass(frozen=True)
class Findings:
    """The result's entry `fit`, which is None if the spec names no response, and its tables."""

    result: dict[str, Any] | None
    tables: dict[str, pd.DataFrame] = field(default_factory=dict)
    responses: Sequence[FittedResponse] = ()
    best: BestSetting | None = None

    def for_plots(self, setup: DesignSetup, alpha: float) -> dict[str, pd.DataFrame]:
        """The further tables that only the report needs."""
        if not self.responses:
            return {}
        screened = [replace(r, tests=r.first_tests) for r in self.responses if r.first_tests]
        tables = {"lenth": _anova(screened)} if screened else {}
        if self.best is None:
            return tables
        components = mixture_components(setup.candidate_settings, least=2)
        slices = slice_table(setup, self.responses, self.best.point, components, alpha)
        return tables | {"slices": slices}


def findings(
    setup: DesignSetup, goal: Goal | None, reduce: bool, alpha: float, warn: Warn
) -> Findings:
    """Describes the fit to the fixed runs' responses, with tests at the level `alpha`.

    Without a `goal`, it is the one that an earlier release stored with the responses.
    """
    if (responses := setup.labels.responses) is None:
        return Findings(None)
    goal = responses.goal if goal is None else goal
    aimed = _aimed(goal, responses)
    fitted, failures = _fitted(setup, responses, alpha if reduce else None)
    result: dict[str, Any] = {
        "response": responses.names,
        "runs": len(responses.values) - responses.pending,
        "pending": responses.pending,
        "fitted": bool(fitted),
        "failure": next(filter(None, failures.values()), None) if not fitted else None,
    }
    if not fitted:
        return Findings(result)
    best = None
    if lacking := [name for name in aimed if name in failures]:
        warn(f"There is no best setting yet, since the goal needs a fit to {listing(lacking)}.")
    else:
        best = best_setting(setup, fitted, goal, alpha)
    summaries = [_summary(response, reduce, alpha, warn) for response in fitted]
    first = fitted[0].fit
    random_blocks = 0 < first.estimates.ratio < np.inf
    guided = responses.estimates and (setup.labels.guessed or random_blocks)
    result |= {
        "sigma": summaries[0]["sigma"],
        "variance_ratio": summaries[0]["variance_ratio"],
        "replaced_guesses": bool(setup.problem.runs and guided),
        "lack_of_fit": summaries[0]["lack_of_fit"],
        "best": best and best.result,
        "alpha": alpha,
        "responses": summaries,
        "unfitted": {name: why or "no run has a value of it yet" for name, why in failures.items()},
        "planned_for": ("reduced" if responses.full_model else "full")
        if setup.problem.runs
        else None,
    }
    return Findings(result, _tables(fitted, summaries, best, alpha), fitted, best)


def _aimed(goal: Goal, responses: Responses) -> list[str]:
    """The responses that the goal needs. It may name a transformed one by its measured column."""
    if not isinstance(goal, Mapping):
        return responses.names[:1]
    known = {back.column: text for text in responses.expressions if (back := back_transform(text))}
    known |= {name: name for name in responses.names}
    aimed = []
    for name in goal:
        if not (named := [text for key, text in known.items() if same_response(name, key)]):
            raise InputError(
                f"`design.goal`: `{name}` is not a response. {suggestion(name, known)}"
            )
        aimed.append(named[0])
    return aimed


def _fitted(
    setup: DesignSetup, responses: Responses, reduce_at: float | None
) -> tuple[list[FittedResponse], dict[str, str]]:
    """The responses that have a fit; and for each other why not, or "" if it has no values."""
    labels = setup.labels
    spec = labels.regression
    assert spec
    problem = setup.problem
    blocks = problem.blocks if problem.by_points else Blocks.none(len(responses.values))
    # A sample that has every level and both ends codes the factors as all the candidates do.
    frame = setup.points.frame.iloc[: problem.candidates]
    sample = representative_rows(frame, labels.factors, len(labels.terms))
    points = setup.points.rows(np.append(sample, np.arange(len(frame), len(setup.points))))
    if spec.mean is not None:
        if responses.estimates is None:
            return [], dict.fromkeys(responses.names, responses.failure)
        data = Observations(responses, spec, labels.terms, points, len(sample), blocks)
        return list(fitted_means(FittedModel(data, responses.estimates))), {}
    spec = replace(spec, model=responses.full_model or spec.model, parameters=None)
    terms = regressors(spec.linear, points, len(sample)).terms
    fitted = []
    failures = {}
    for column, name in enumerate(responses.names):
        if not len((alone := responses.alone(column)).observed):
            failures[name] = ""
            continue
        try:
            data = Observations(alone, spec, terms, points, len(sample), blocks)
            fitted.append(fitted_formula(data, reduce_at))
        except NoFitError as reason:
            failures[name] = str(reason)
    return fitted, failures


def _summary(response: FittedResponse, reduce: bool, alpha: float, warn: Warn) -> dict[str, Any]:
    """One response's entry in `responses`."""
    fit = response.fit
    name = response.name
    chosen = fit.data.columns == response.column
    tests = {
        effect: test for effect, test in response.tests.items() if effect not in response.dropped
    }
    untested = [effect for effect, test in tests.items() if np.isnan(test.p_value)]
    if reduce and untested:
        warn(f"For {name}, {listing(untested)} cannot be tested, so `reduce` keeps that.")
    clear = sorted((e for e in tests if tests[e].p_value < alpha), key=lambda e: tests[e].p_value)
    factors = [factor for effect in clear for factor in response.effect_factors.get(effect, ())]
    lack_of_fit = fit.lack_of_fit()
    ratio = fit.estimates.ratio
    is_plain = name not in fit.data.responses.expressions
    figures = goodness(fit, chosen, response.is_mixture)._asdict()
    return {
        "response": name,
        "runs": int(chosen.sum()),
        **{figure: finite_or_none(value) for figure, value in figures.items()},
        "variance_ratio": round(ratio, 10) if 0 < ratio < np.inf else None,
        "lack_of_fit": lack_of_fit._asdict() if lack_of_fit else None,
        "overdispersion": overdispersion(fit),
        "model": fit.data.spec.model,
        "test": response.method,
        "significant": clear,
        "untested": untested,
        "factors_that_matter": list(dict.fromkeys(factors)),
        "dropped": list(response.dropped) if reduce else None,
        "suggested": suggested_transformation(fit, name) if is_plain else None,
    }


def _label(response: FittedResponse) -> str:
    """What a fit is of. Several means share one."""
    return ", ".join(response.fit.data.responses.names)


def _anova(responses: Sequence[FittedResponse]) -> pd.DataFrame:
    rows = [
        (_label(response), effect, *test, effect not in response.dropped)
        for response in responses
        for effect, test in response.tests.items()
    ]
    table = pd.DataFrame(rows, columns=["response", "effect", *EffectTest._fields, "kept"])
    return table[
        ["response", "effect", "df", "error_df", "F", "p_value", "kept", "estimate", "std_error"]
    ]


def _tables(
    fitted: Sequence[FittedResponse],
    summaries: list[dict[str, Any]],
    best: BestSetting | None,
    alpha: float,
) -> dict[str, pd.DataFrame]:
    """The delivered tables."""
    fits = [response for response in fitted if response.column == 0]
    coefficients = [each.fit.coefficients(alpha).assign(response=_label(each)) for each in fits]
    residuals = pd.concat([each.fit.residuals() for each in fits], ignore_index=True)
    p_values = [(each["lack_of_fit"] or {}).get("p_value") for each in summaries]
    summary = pd.DataFrame(summaries).assign(lack_of_fit_p=p_values)[_SUMMARY]
    figures = summary.columns.drop(["response", "runs"])
    return {
        "fit": pd.concat(coefficients, ignore_index=True),
        "residuals": residuals.assign(run=_run_numbers(fitted[0])[residuals["row"] - 1]),
        "anova": _anova(fits),
        "fit_summary": summary.astype(dict.fromkeys(figures, float)),
    } | ({"best": best.table} if best else {})


def _run_numbers(response: FittedResponse) -> Any:
    """The order in which the runs were made: the sheet's column `run`, or else that of its rows."""
    responses = response.fit.data.responses
    typed = pd.to_numeric(pd.Series(responses.typed.get("run", [""])), errors="coerce")
    return typed.to_numpy() if typed.notna().all() else np.arange(1, len(responses.values) + 1)
