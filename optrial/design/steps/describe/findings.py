"""What a fit shows: its coefficients, its lack of fit, and the best predicted setting."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import scipy.special

from optrial.design.analysis.degrees_of_freedom import contrast_strata, point_numbers
from optrial.design.analysis.estimates import Estimates
from optrial.design.analysis.fit import inverse_link, observed_blocks, predictor
from optrial.design.analysis.fitting import deviances
from optrial.design.core.blocks import Blocks
from optrial.design.core.engines.coordinate.lines import nearby_points
from optrial.design.core.problem import DesignProblem
from optrial.design.steps.build.fixed_runs import joined
from optrial.design.steps.build.setup import DesignSetup
from optrial.models.rows import variance_of
from optrial.numerics.linalg import Floats, Ints, orthonormal_basis
from optrial.tables.table import Table


class Findings(NamedTuple):
    result: dict[str, Any] | None
    tables: dict[str, pd.DataFrame]


def _number(value: float) -> float | None:
    return float(value) if np.isfinite(value) else None


class _Fit:
    def __init__(self, setup: DesignSetup, estimates: Estimates) -> None:
        labels = setup.labels
        self.setup = setup
        self.estimates = estimates
        assert labels.regression and labels.responses
        self.spec = labels.regression
        self.responses = labels.responses
        self.count = setup.problem.candidates
        self.runs, self.which = self.responses.cells
        self.observed = self.responses.values[self.runs, self.which]
        predicted = predictor(self.spec, setup.points, self.count, self.count + self.runs)(
            estimates.values
        )
        linear, self.rows = (own[np.arange(len(self.runs)), self.which] for own in predicted)
        self.means = inverse_link(self.spec, linear)
        blocks = (
            setup.problem.blocks
            if setup.problem.by_points
            else Blocks.none(len(self.responses.values))
        )
        self.blocks = Blocks(observed_blocks(blocks, self.runs).of, estimates.ratio)

    def df(self, contrasts: Floats) -> Floats:
        """For the estimates of these combinations of terms, one a row."""
        if self.spec.family != "gaussian":
            return np.full(len(contrasts), np.inf)
        if not self.blocks.ratio:
            return np.full(len(contrasts), len(self.rows) - self.rows.shape[1], dtype=float)
        return contrast_strata(self.rows, self.blocks, self.estimates.root, contrasts)[1].astype(
            float
        )

    def coefficients(self, alpha: float) -> pd.DataFrame:
        values = self.estimates.values
        df = self.df(np.eye(len(self.estimates.values)))
        errors = self.estimates.sigma * np.linalg.norm(self.estimates.root, axis=1)
        reach = errors * scipy.special.stdtrit(df, 1 - alpha / 2)
        with np.errstate(all="ignore"):
            p_values = 2 * scipy.special.stdtr(df, -np.abs(values / errors))
        columns = {"estimate": values, "std_error": errors, "df": df, "p_value": p_values}
        return pd.DataFrame(
            {"term": self.setup.labels.terms}
            | columns
            | {"low": values - reach, "high": values + reach}
        )

    def residuals(self) -> pd.DataFrame:
        """Fitted values include the blocks' predicted effects."""
        effects = (
            self.blocks.absorbed * self.blocks.means((self.observed - self.means)[:, None])[:, 0]
        )
        means = self.means + effects[self.blocks.of]
        errors = np.sqrt(variance_of(self.spec.family, means))
        names = np.array(self.responses.names)[self.which]
        columns = {
            "observed": self.observed,
            "fitted": means,
            "residual": (self.observed - means) / errors,
        }
        return pd.DataFrame({"row": self.runs + 1, "response": names} | columns)

    def lack_of_fit(self) -> dict[str, Any] | None:
        """Against a free mean at each different point. Blocks count as fixed in both."""
        made = self.setup.points.frame.iloc[self.count + self.runs]
        points = (
            point_numbers(made, self.setup.labels.factors) * len(self.responses.names) + self.which
        )
        points = np.unique(points, return_inverse=True)[1]
        size = len(self.rows)
        if points.max() + 1 == size:
            return None
        if self.spec.family != "gaussian":
            counts = np.bincount(points)
            shares, means = (
                np.bincount(points, own) / counts for own in (self.observed, self.means)
            )
            statistic = float(counts @ deviances(self.spec.family, shares, means))
            df = len(counts) - self.rows.shape[1]
            return (
                {
                    "statistic": statistic,
                    "df": df,
                    "error_df": None,
                    "p_value": float(scipy.special.chdtrc(df, statistic)),
                }
                if df
                else None
            )
        blocks = np.eye(len(self.blocks.sizes))[self.blocks.of][:, : size * bool(self.blocks.ratio)]
        (total, spare), (pure, pure_df) = (
            _unexplained(np.column_stack([own, blocks]), self.observed - self.means)
            for own in (self.rows, points[:, None] == np.arange(points.max() + 1))
        )
        if (
            not (df := spare - pure_df)
            or not pure_df
            or pure <= 1e-20 * (self.observed @ self.observed)
        ):
            return None
        statistic = max(total - pure, 0.0) / df / (pure / pure_df)
        return {
            "statistic": statistic,
            "df": df,
            "error_df": pure_df,
            "p_value": float(scipy.special.fdtrc(df, pure_df, statistic)),
        }

    def _level(self) -> float:
        """Fixed blocks leave the mean of their effects to be added."""
        return float(np.mean(self.observed - self.means)) if self.blocks.ratio == np.inf else 0.0

    def _best_among(self, points: Table, chosen: Ints) -> tuple[int, float, Floats]:
        linear, slopes = predictor(self.spec, points, self.count, chosen)(self.estimates.values)
        linear = linear[:, 0] + self._level()
        goal = self.responses.goal
        misses = (
            linear * (1 if goal == "min" else -1)
            if isinstance(goal, str)
            else np.abs(inverse_link(self.spec, linear) - goal)
        )
        best = int(np.nan_to_num(misses, nan=np.inf).argmin())
        return best, float(linear[best]), slopes[best, 0]

    def best(self, alpha: float) -> dict[str, Any]:
        """Of the first response. In a region the best of the sample is moved while that helps."""
        setup = self.setup
        problem = self.setup.problem
        variables = self.setup.labels.variables
        row, linear, slopes = self._best_among(setup.points, np.arange(self.count))
        setting = setup.points.frame.iloc[[row]]
        rng = np.random.default_rng(0)
        if variables and not problem.is_listed:
            point = problem.space.sample[[row]]
            region = problem.space.region
            for turn in range(12 + 3 * region.size):
                options = np.vstack(
                    [point, nearby_points(problem, point, 0.3 ** (1 + turn % 6), rng)]
                )
                options = _tidied(problem, options)
                both = joined(setup.points, variables.table(options))
                row, linear, slopes = self._best_among(
                    both, np.arange(len(setup.points), len(both))
                )
                point = options[[row]]
            setting = variables.table(point).frame
        fixed = self.blocks.ratio == np.inf
        slopes = slopes - fixed * self.rows.mean(axis=0)
        error = self.estimates.sigma * np.sqrt(
            np.sum((slopes @ self.estimates.root) ** 2) + fixed / len(self.rows)
        )
        reach = error * scipy.special.stdtrit(self.df(slopes[None])[0], 1 - alpha / 2)
        prediction, low, high = map(
            _number,
            inverse_link(self.spec, linear + np.array([0, -reach, reach]))
            if np.isfinite(reach)
            else [inverse_link(self.spec, np.array(linear)).item(), np.nan, np.nan],
        )
        named = setting[list(dict.fromkeys(setup.labels.factors))].to_dict("records")
        return {
            "goal": self.responses.goal,
            "setting": {
                k: v if isinstance(v, int | float | str) else str(v)
                for k, v in (named or [{}])[0].items()
            },
            "prediction": prediction,
            "interval": None if low is None or high is None else [low, high],
            "level": 1 - alpha,
        }


def _tidied(problem: DesignProblem, points: Floats) -> Floats:
    """The first, and the others at four digits of their ranges where that stays in the region."""
    region = problem.space.region
    decimals = 3 - np.floor(np.log10(region.spans[region.continuous].min(initial=1e300)))
    moved = np.where(region.continuous, np.round(points, int(min(max(decimals, -15), 15))), points)
    inside = region.contains(moved)
    return np.asarray(np.vstack([moved[inside], points[:1][~inside[:1]]]))


def _unexplained(columns: Floats, residuals: Floats) -> tuple[float, int]:
    basis = orthonormal_basis(columns.astype(float))
    return float(np.sum((residuals - basis @ (basis.T @ residuals)) ** 2)), len(
        basis
    ) - basis.shape[1]


def findings(setup: DesignSetup, alpha: float) -> Findings:
    if (responses := setup.labels.responses) is None:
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
    fit = _Fit(setup, estimates)
    random = 0 < estimates.ratio < np.inf
    result |= {
        "sigma": _number(estimates.sigma) if fit.spec.family == "gaussian" else None,
        "variance_ratio": round(estimates.ratio, 10) if random else None,
        "replaced_guesses": bool(setup.problem.runs and (fit.spec.parameters or random)),
        "lack_of_fit": fit.lack_of_fit(),
        "best": fit.best(alpha),
    }
    return Findings(result, {"fit": fit.coefficients(alpha), "residuals": fit.residuals()})
