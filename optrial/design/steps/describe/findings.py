"""What the responses so far show, for the result: the fit, and the best predicted setting."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from optrial.design.analysis.inference import FittedModel
from optrial.design.analysis.observations import Observations
from optrial.design.core.blocks import Blocks
from optrial.design.core.engines.coordinate.lines import nearby_points
from optrial.design.core.region.region import Region
from optrial.design.steps.build.setup import DesignSetup
from optrial.models.rows import ModelAtPoints
from optrial.numerics.linalg import Floats, Ints
from optrial.report.words import finite_or_none
from optrial.tables.table import Table


class Findings(NamedTuple):
    """The result's entry `fit`, which is None if the spec names no response, and its tables."""

    result: dict[str, Any] | None
    tables: dict[str, pd.DataFrame]


def findings(setup: DesignSetup, alpha: float) -> Findings:
    """Describes the fit to the fixed runs' responses, with tests at the level `alpha`."""
    labels = setup.labels
    if (responses := labels.responses) is None:
        return Findings(None, {})
    result: dict[str, Any] = {
        "response": responses.names,
        "runs": len(responses.values) - responses.pending,
        "pending": responses.pending,
        "fitted": responses.estimates is not None,
        "failure": responses.failure or None,
    }
    if (estimates := responses.estimates) is None:
        return Findings(result, {})
    spec = labels.regression
    assert spec
    problem = setup.problem
    blocks = problem.blocks if problem.by_points else Blocks.none(len(responses.values))
    data = Observations(responses, spec, labels.terms, setup.points, problem.candidates, blocks)
    fit = FittedModel(data, estimates)
    random_blocks = 0 < estimates.ratio < np.inf
    lack_of_fit = fit.lack_of_fit()
    result |= {
        "sigma": finite_or_none(estimates.sigma) if fit.family.estimates_dispersion else None,
        "variance_ratio": round(estimates.ratio, 10) if random_blocks else None,
        "replaced_guesses": bool(problem.runs and (spec.parameters or random_blocks)),
        "lack_of_fit": lack_of_fit._asdict() if lack_of_fit else None,
        "best": _best_setting(setup, fit, alpha),
    }
    return Findings(result, {"fit": fit.coefficients(alpha), "residuals": fit.residuals()})


def _best_setting(setup: DesignSetup, fit: FittedModel, alpha: float) -> dict[str, Any]:
    """Where the first response is predicted to be best, with that prediction and its interval.

    In a region, the best point of the sample is then moved for as long as that helps.
    """
    problem = setup.problem
    variables = setup.labels.variables
    count = problem.candidates
    row, predictor, gradient = _best_among(fit, setup.points, count, np.arange(count))
    setting = setup.points.frame.iloc[[row]]
    rng = np.random.default_rng(0)
    if variables and not problem.is_listed:
        point = problem.space.sample[[row]]
        for turn in range(12 + 3 * problem.space.region.size):
            nearby = nearby_points(problem, point, 0.3 ** (1 + turn % 6), rng)
            options = _rounded(problem.space.region, np.vstack([point, nearby]))
            both, chosen = setup.with_points(variables.table(options))
            row, predictor, gradient = _best_among(fit, both, count, chosen)
            point = options[[row]]
        setting = variables.table(point).frame
    prediction, low, high = map(finite_or_none, fit.prediction(predictor, gradient, alpha))
    records = setting[list(dict.fromkeys(setup.labels.factors))].to_dict("records")
    return {
        "goal": fit.data.responses.goal,
        "setting": {
            name: value if isinstance(value, int | float | str) else str(value)
            for name, value in (records or [{}])[0].items()
        },
        "prediction": prediction,
        "interval": None if low is None or high is None else [low, high],
        "level": 1 - alpha,
    }


def _best_among(
    fit: FittedModel, points: Table, candidates: int, chosen: Ints
) -> tuple[int, float, Floats]:
    """The place among `chosen` of the point that best meets the goal, with its predictor and the
    gradient of that."""
    spec = fit.data.spec
    goal = fit.data.responses.goal
    model = ModelAtPoints(spec, points, candidates, chosen)
    predictor, gradient = model.predict(fit.estimates.values)
    predictor = predictor[:, 0] + fit.block_level
    if isinstance(goal, str):
        losses = predictor if goal == "min" else -predictor
    else:
        losses = np.abs(spec.link.mean(predictor) - goal)
    best = int(np.nan_to_num(losses, nan=np.inf).argmin())
    return best, float(predictor[best]), gradient[best, 0]


def _rounded(region: Region, points: Floats) -> Floats:
    """The points to four digits of the factors' ranges, without those that then leave the region.

    If the first would leave it, it is kept as it is.
    """
    decimals = 3 - np.floor(np.log10(region.spans[region.continuous].min(initial=1e300)))
    moved = np.where(region.continuous, np.round(points, int(min(max(decimals, -15), 15))), points)
    inside = region.contains(moved)
    return np.asarray(np.vstack([moved[inside], points[:1][~inside[:1]]]))
