"""`fit_runs`."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

import pandas as pd

from optrial.design.fit_wording import fit_sentences
from optrial.design.spec import Coding, DesignSpec
from optrial.design.steps.build.from_runs import implied_settings
from optrial.design.steps.build.prepare import prepare_design
from optrial.design.steps.describe.findings import findings
from optrial.errors import InputError, listing
from optrial.models.families import FamilyName
from optrial.report.display import Displayed
from optrial.runtime.in_memory import Steps
from optrial.spec.keywords import public, settings_for
from optrial.tables.arrays import as_frame
from optrial.tables.read import frame_table


@dataclass(frozen=True, repr=False, eq=False)
class Analysis(Displayed):
    """What some measured runs show. Each table is as in the results file of its name."""

    anova: pd.DataFrame
    fit_summary: pd.DataFrame
    best: pd.DataFrame | None
    """None if a response that the goal needs has no fit."""
    coefficients: pd.DataFrame
    """As in fit.csv."""
    residuals: pd.DataFrame
    fit: dict[str, Any]
    """As in result.json."""
    warnings: tuple[str, ...]
    _tables: Callable[[], dict[str, pd.DataFrame]]

    def report(self, path: str | Path) -> Path:
        """Writes the decision, the tables and the plots as one HTML page, and returns its path."""
        from optrial.design.fit_report import fit_section
        from optrial.report.page import page
        from optrial.report.section import render_section

        tables = self._tables()
        section = fit_section(self.fit, lambda name: tables.get(name, pd.DataFrame()))
        result = {"name": Path(path).stem, "warnings": self.warnings}
        text = page(result, {"design": self._sentences()}, [render_section(section)])
        Path(path).write_text(text, encoding="utf-8")
        return Path(path)

    def _sentences(self) -> list[str]:
        return fit_sentences(self.fit)

    def _table(self) -> pd.DataFrame:
        return self.anova


@public(DesignSpec)
def fit_runs(
    table: pd.DataFrame,
    response: str | Sequence[str],
    *,
    model: str | None = None,
    mean: str | Sequence[str] | None = None,
    parameters: Mapping[str, float] | None = None,
    family: FamilyName = "gaussian",
    trials: int | str | None = None,
    factors: Mapping[str, Sequence[float | str] | Mapping[str, Any]] | None = None,
    where: str | None = None,
    blocks: Mapping[str, Any] | None = None,
    hard_to_change: str | Sequence[str] | None = None,
    coded: bool = False,
    coding: Coding = "reference",
    reduce: Literal["backward"] | None = None,
    goal: Literal["max", "min"] | float | Mapping[str, Mapping[str, float]] = "max",
    alpha: float = 0.05,
) -> Analysis:
    """Fits a model to measured runs, tests its effects, and finds the best setting.

    Args:
        table: One run a row, with its factors and its responses.
        response: Columns, or expressions such as "log(y)". A `model` is fitted to each.
        model: A linear model's formula, such as "quadratic(a, b)".
        mean: A nonlinear mean, instead of `model`. Several take one response each.
        parameters: For `mean`, the guesses from which the fit starts.
        family: The response's distribution.
        trials: A binomial response then counts the successes of so many: a number or a column.
        factors: The levels or the range of any factor, as for `optimal_design`. By default a
            numeric one is continuous, from its lowest run to its highest.
        where: The settings among which the best is sought. Unless it says otherwise, factors
            with the same total in every run are a mixture that keeps that total.
        blocks: As for `optimal_design`, where {"fixed": True} is enough. By default a column
            `block` makes random blocks.
        hard_to_change: Factors that stay the same within each block.
        coded: Scales numeric factors to [-1, 1] before the model.
        coding: Categories as 0/1 columns against their first level, or as orthogonal contrasts.
        reduce: Drops the effects with p-values above `alpha`, one at a time.
        goal: What the best setting is best at: the most of the first response, the least, or a
            number. Or desirabilities, as in {"y": {"low": 60, "best": 70, "high": 75}}.
        alpha: The level of the tests. Intervals have confidence 1 - `alpha`.

    Raises:
        InputError: An argument is wrong, or the model can be fitted to no response.
    """
    given = dict(locals())
    if (model is None) == (mean is None):
        raise InputError("fit_runs: give either a `model` formula or a nonlinear `mean`.")
    steps = Steps()
    frame = as_frame(table, "table")[0]
    implied = implied_settings(frame_table(frame, "the runs", {}), given, steps.warn)
    spec = settings_for(DesignSpec, "fit_runs", given | implied)
    runs = frame_table(frame, "the runs", spec.column_roles)
    setup = prepare_design(spec, None, runs, False, steps.warn)
    found = findings(setup, spec.plain_goal, bool(reduce), alpha, steps.warn)
    assert found.result is not None
    if not found.responses:
        reason = (
            found.result["failure"] or f"no run has a value of {listing(found.result['response'])}"
        )
        raise InputError(f"fit_runs: the model cannot be fitted: {reason}.")
    tables = found.tables
    return Analysis(
        anova=tables["anova"],
        fit_summary=tables["fit_summary"],
        best=tables.get("best"),
        coefficients=tables["fit"],
        residuals=tables["residuals"],
        fit=found.result,
        warnings=tuple(steps.warnings),
        _tables=lambda: tables | found.for_plots(setup, alpha),
    )
