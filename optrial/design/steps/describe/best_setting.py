"""The best predicted setting: where it is, what to expect there, and what to beware of."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from optrial.design.analysis.fitted_response import FittedResponse
from optrial.design.analysis.goals import Goal, Objective, objective_of
from optrial.design.steps.build.fixed_runs import joined
from optrial.design.steps.build.setup import DesignSetup
from optrial.design.steps.describe.setting_search import SettingSearch, compiled_predictors
from optrial.errors import quiet
from optrial.formulas.evaluate import Evaluator
from optrial.numerics.linalg import Floats
from optrial.report.words import finite_or_none
from optrial.tables.table import Table

_NEAR_END = 1e-3
_BEYOND = 0.05
"""A share of the measured range."""
_FIGURES = {
    "prediction": "",
    "low": "_low",
    "high": "_high",
    "run_low": "_run_low",
    "run_high": "_run_high",
}
"""Each figure of a prediction, and the ending of its column in best.csv."""


@dataclass(frozen=True)
class BestSetting:
    """The setting as a row of the candidates' columns, and the entry `best` of the result."""

    point: pd.DataFrame
    result: dict[str, Any]

    @property
    def table(self) -> pd.DataFrame:
        """The one row of best.csv."""
        row = {name: self.point[name].iloc[0] for name in self.result["setting"]}
        fitted = [each["response"] for each in self.result["predictions"] if not each["from"]]
        for each in self.result["predictions"]:
            name = each["response"]
            if each["from"] and (name in row or name in fitted):
                name = f"{name} from {each['from']}"
            row |= {name + ending: _or_nan(each[figure]) for figure, ending in _FIGURES.items()}
        return pd.DataFrame([row | {"desirability": _or_nan(self.result["desirability"])}])


def _or_nan(figure: float | None) -> float:
    return np.nan if figure is None else figure


def at_further(response: FittedResponse, settings: pd.DataFrame) -> tuple[Floats, Floats]:
    """The response's predictor and its gradient at these settings."""
    data = response.fit.data
    both = joined(data.points, Table.of(settings, data.points.name))
    return response.at(both, data.candidates, np.arange(len(data.points), len(both)))


def best_setting(
    setup: DesignSetup, responses: Sequence[FittedResponse], goal: Goal, alpha: float
) -> BestSetting:
    """Searches the candidates or the region, and predicts every response at the best setting."""
    objective = objective_of(goal, responses)
    factors = list(dict.fromkeys(setup.labels.factors))
    used = {name for aim in objective.aims for name in responses[aim.response].factors}
    idle = [name for name in factors if name not in used]
    search = _among_candidates if setup.problem.is_listed else _in_region
    point, ends, on_condition = search(setup, responses, objective, idle)
    at = [at_further(response, point) for response in responses]
    merits = objective.merits(np.column_stack([predictor for predictor, _ in at]))
    predictions = [
        prediction
        for response, (predictor, gradient) in zip(responses, at, strict=True)
        for prediction in _predictions(response, predictor, gradient, alpha)
    ]
    first = predictions[0]
    own = dict(
        zip((aim.name for aim in objective.aims), merits[0].clip(0, 1).tolist(), strict=True)
    )
    result = {
        "goal": goal,
        "setting": {
            name: value if isinstance(value, int | float | str) else str(value)
            for name, value in (point[factors].to_dict("records") or [{}])[0].items()
        },
        "prediction": first["prediction"],
        "interval": None
        if None in (first["low"], first["high"])
        else [first["low"], first["high"]],
        "level": 1 - alpha,
        "predictions": predictions,
        "desirability": float(objective.overall(merits)[0]) if objective.desirability else None,
        "desirabilities": own if objective.desirability else None,
        "at_ends": _at_ends(point, {name: ends[name] for name in ends if name in used}),
        "on_condition": on_condition,
        "idle": idle,
        "beyond_runs": _beyond_runs(point, [responses[aim.response] for aim in objective.aims]),
    }
    return BestSetting(point, result)


def _predictions(
    response: FittedResponse, predictor: Floats, gradient: Floats, alpha: float
) -> list[dict[str, Any]]:
    """The response's prediction and limits, and for a transformed one those in its own units."""
    fit = response.fit
    figures = np.concatenate(
        [
            fit.data.spec.link.mean(predictor),
            fit.confidence_limits(predictor, gradient, alpha)[:, 0],
            fit.prediction_limits(float(predictor[0]), gradient[0], alpha),
        ]
    )
    scales: list[tuple[str, str | None, Floats]] = [(response.name, None, figures)]
    if back := response.back:
        measured = back.apply(figures)
        # A decreasing transformation, such as 1 / y, swaps the limits.
        measured[1:] = np.sort(measured[1:].reshape(2, 2), axis=1).ravel()
        scales.append((back.column, response.name, measured))
    return [
        {"response": name, "from": source}
        | dict(zip(_FIGURES, map(finite_or_none, values), strict=True))
        for name, source, values in scales
    ]


_Ends = dict[str, tuple[float, float]]
_Found = tuple[pd.DataFrame, _Ends, bool]
"""The setting, each numeric factor's range, and whether the setting is on a boundary of `where`."""


def _among_candidates(
    setup: DesignSetup, responses: Sequence[FittedResponse], objective: Objective, idle: list[str]
) -> _Found:
    count = setup.problem.candidates
    predictors = np.zeros((count, len(responses)))
    for place in {aim.response for aim in objective.aims}:
        predictors[:, place] = responses[place].at(setup.points, count, np.arange(count))[0]
    scores = objective.score(predictors)
    candidates = setup.points.frame.iloc[:count]
    numbers = setup.candidate_settings.select_dtypes("number")
    lowest = numbers.min()
    highest = numbers.max()
    tied = np.flatnonzero(scores >= scores.max() - 1e-12)
    shares = ((numbers.iloc[tied] - lowest) / (highest - lowest)).fillna(0.5)
    off_centre = (shares[[name for name in idle if name in numbers]] - 0.5).abs().sum(axis=1)
    point = candidates.iloc[[tied[off_centre.argmin()]]].reset_index(drop=True)
    ends = {str(name): (lowest[name], highest[name]) for name in numbers}
    return (
        point,
        ends,
        _has_barred_neighbour(setup, point, numbers.drop(columns=idle, errors="ignore")),
    )


def _has_barred_neighbour(setup: DesignSetup, point: pd.DataFrame, numbers: pd.DataFrame) -> bool:
    """Whether `where` rules out the next level of some factor. Under an equation it always does."""
    if not (where := setup.labels.where) or "==" in where or numbers.empty:
        return False
    neighbours = [point]
    for name, column in numbers.items():
        value = point[name].iloc[0]
        levels = pd.Series([column[column < value].max(), column[column > value].min()]).dropna()
        neighbours += [point.assign(**{name: level}) for level in levels]
    table = Table.of(pd.concat(neighbours), setup.points.name)
    return not Evaluator(table, "design.where", quiet, undefined_is_false=True).truths(where).all()


def _in_region(
    setup: DesignSetup, responses: Sequence[FittedResponse], objective: Objective, idle: list[str]
) -> _Found:
    variables = setup.labels.variables
    assert variables is not None
    search = SettingSearch(setup.problem, objective, compiled_predictors(variables, responses))
    point = search.best(np.isin(variables.names, idle))
    region = search.region
    each = zip(variables.names, region.low, region.high, strict=True)
    ends = {name: (low, high) for name, low, high in each if name not in variables.labels}
    return variables.table(point[None]).frame, ends, search.is_on_a_condition(point)


def _beyond_runs(point: pd.DataFrame, responses: Sequence[FittedResponse]) -> list[str]:
    """The numeric factors that are set clearly outside the runs which measured these responses."""
    beyond = []
    for response in responses:
        data = response.fit.data
        made = data.points.frame[response.factors].iloc[data.candidates + data.runs]
        for name, column in made.select_dtypes("number").items():
            margin = _BEYOND * np.ptp(column)
            if not column.min() - margin <= point[name].iloc[0] <= column.max() + margin:
                beyond.append(str(name))
    return list(dict.fromkeys(beyond))


def _at_ends(point: pd.DataFrame, ends: Mapping[str, tuple[float, float]]) -> dict[str, str]:
    """The factors that are at their `lowest` or `highest` setting."""
    return {
        name: side
        for name, (low, high) in ends.items()
        for side, end in (("lowest", low), ("highest", high))
        if high > low and abs(point[name].iloc[0] - end) <= _NEAR_END * (high - low)
    }
