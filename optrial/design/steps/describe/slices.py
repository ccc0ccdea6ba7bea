"""Slices through the fitted responses, as the report draws them.

Main effects and interactions hold the other numeric factors at their centres, and average over the
other categories. Profiles and contours pass through the best setting. A mixture's component moves
in the direction in which its effect is tested (`analysis/blends.py`).
"""

import itertools
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from optrial.design.analysis.blends import blend_centre
from optrial.design.analysis.fitted_response import FittedResponse
from optrial.design.steps.build.setup import DesignSetup
from optrial.design.steps.describe.best_setting import at_further
from optrial.errors import InputError, quiet
from optrial.formulas.evaluate import Evaluator
from optrial.numerics.linalg import Bools, Floats
from optrial.tables.table import Table, as_text

MOST_RESPONSES = 6
_MOST_FACTORS = 8
_MOST_INTERACTIONS = 4
_MOST_LEVELS = 12
_MOST_AVERAGED = 48
_STEPS = 25
_GRID = 41
_TEXTS = ["plot", "response", "factor", "by", "by_level", "label"]
_NUMBERS = ["x", "x2", "y", "low", "high", "best"]

Slice = tuple[pd.DataFrame, pd.DataFrame]
"""The rows of the table of slices, and for each the same number of settings to average over."""


@dataclass(frozen=True)
class _Slicer:
    """Makes the slices of one response."""

    setup: DesignSetup
    response: FittedResponse
    best: pd.DataFrame
    components: list[str]

    @cached_property
    def _candidates(self) -> pd.DataFrame:
        data = self.response.fit.data
        return data.points.frame.iloc[: data.candidates]

    @cached_property
    def _levels(self) -> dict[str, list[Any]]:
        """The levels of each factor that is a category."""
        matrix = self.response.fit.data.model.matrix
        parts = [part for each in (matrix.parts if matrix else ()) for part in each]
        named = {name for part in parts if part.by_level for name in part.factor.names}
        named = {self.setup.points.find(name, "") for name in named}
        return {
            name: sorted(self._candidates[name].dropna().unique())
            for name in self.setup.labels.factors
            if name in named or self._candidates[name].dtype.kind not in "fi"
        }

    def _range(self, name: str) -> tuple[float, float]:
        column = pd.concat([self._candidates[name], self.best[name]])
        return float(column.min()), float(column.max())

    def _along(self, name: str, steps: int = _STEPS) -> list[Any]:
        if name in self._levels:
            return self._levels[name][:_MOST_LEVELS]
        return list(np.linspace(*self._range(name), steps))

    @cached_property
    def _central_blend(self) -> pd.Series:
        return blend_centre(self._candidates[self.components])

    @cached_property
    def _centres(self) -> pd.DataFrame:
        """The centre of the region, once for each combination of categories, or for a sample."""
        factors = self.response.factors
        centre = {name: np.mean(self._range(name)) for name in factors if name not in self._levels}
        centre |= self._central_blend.to_dict()
        levels = {name: self._levels[name] for name in factors if name in self._levels}
        if np.prod([len(each) for each in levels.values()], dtype=float) <= _MOST_AVERAGED:
            combinations = list(itertools.product(*levels.values()))
        else:  # every level of each category equally often, as nearly as can be
            rng = np.random.default_rng(0)
            columns = [rng.permutation(np.resize(each, _MOST_AVERAGED)) for each in levels.values()]
            combinations = list(zip(*columns, strict=True))
        chosen = dict(zip(levels, map(list, zip(*combinations, strict=True)), strict=True))
        return self._repeated(self.best, len(combinations)).assign(**centre, **chosen)

    @staticmethod
    def _repeated(base: pd.DataFrame, times: int) -> pd.DataFrame:
        return base.iloc[np.tile(np.arange(len(base)), times)].reset_index(drop=True)

    def _moved(self, base: pd.DataFrame, name: str, values: Sequence[Any]) -> pd.DataFrame:
        """Every row of `base` at each of these values of one factor."""
        frame = self._repeated(base, len(values))
        settings = pd.Series(values).repeat(len(base)).reset_index(drop=True)
        if name in self.components:
            others = [other for other in self.components if other != name]
            floors = np.array([self._range(other)[0] for other in others])
            # From a vertex the others have no proportions, so they take those of the centre.
            central = self._central_blend[others].to_numpy() - floors
            above = frame[others].to_numpy() - floors + 1e-9 * central
            room = frame[self.components].sum(axis=1) - settings - floors.sum()
            frame[others] = floors + above * (room.to_numpy() / above.sum(axis=1))[:, None]
        return frame.assign(**{name: settings})

    def _trace(self, plot: str, base: pd.DataFrame, name: str) -> Slice:
        values = self._along(name)
        best = self.best[name].iloc[0]
        if name in self._levels:
            place = values.index(best) if best in values else np.nan
            rows = {"x": range(len(values)), "label": as_text(pd.Series(values)), "best": place}
        else:
            values = sorted({*values, best}) if plot == "profile" else values
            rows = {"x": values, "best": best}
        return pd.DataFrame(rows | {"plot": plot, "factor": name}), self._moved(base, name, values)

    def _interactions(self) -> Iterator[Slice]:
        response = self.response
        kept = [effect for effect in response.effect_factors if effect not in response.dropped]
        kept.sort(key=lambda effect: np.nan_to_num(response.tests[effect].p_value, nan=1.0))
        pairs = [response.effect_factors[effect] for effect in kept]
        pairs = [pair for pair in pairs if len(pair) == 2 and not set(pair) <= set(self.components)]
        for pair in list({frozenset(pair): pair for pair in pairs}.values())[:_MOST_INTERACTIONS]:
            name, by = sorted(pair, key=lambda n: (n not in self.components, n in self._levels))
            for level in self._along(by, 2)[:6]:
                rows, settings = self._trace(
                    "interaction", self._centres.assign(**{by: level}), name
                )
                text = f"{level:.6g}" if isinstance(level, float) else str(level)
                yield rows.assign(by=by, by_level=text), settings

    def _contour(self) -> Iterator[Slice]:
        """A grid on two numeric factors, or on three components with the others at their best."""
        numeric = [name for name in self.response.factors if name not in self._levels]
        blend = [name for name in numeric if name in self.components][:3]
        others = [name for name in numeric if name not in self.components]
        names = blend if len(blend) == 3 else others[:2]
        if len(names) < 2:
            return
        settings = self._repeated(self.best, _GRID**2)
        first, second = (each.ravel() / (_GRID - 1) for each in np.mgrid[:_GRID, :_GRID])
        lows, highs = np.array([self._range(name) for name in names]).T
        best = self.best[names].to_numpy(dtype=float)[0]
        if len(names) == 3:
            if (side := best.sum() - lows.sum()) < 0.05 * (highs - lows).max():
                return  # the components that are not shown leave no room
            settings[names] = lows + side * np.column_stack([first, second, 1 - first - second])
        else:
            settings[names] = lows + (highs - lows) * np.column_stack([first, second])
        rows = settings[names[:2]].set_axis(["x", "x2"], axis=1)
        rows = rows.assign(
            plot="contour", factor=names[0], by=names[1], by_level="".join(names[2:])
        )
        yield rows, settings

    def _allowed(self, settings: pd.DataFrame, whole_region: bool) -> Bools:
        """Which settings are blends within their limits, and if asked meet `where` too."""
        allowed = np.ones(len(settings), dtype=bool)
        for name in self.components:
            low, high = self._range(name)
            allowed &= settings[name].between(low - 1e-9, high + 1e-9).to_numpy()
        if whole_region and (where := self.setup.labels.where):
            table = Table.of(settings, self.setup.points.name)
            evaluator = Evaluator(
                table, "design.where", quiet, undefined_is_false=True, tolerance=1e-9
            )
            allowed &= evaluator.truths(where)
        return allowed

    def table(self, alpha: float) -> Iterator[pd.DataFrame]:
        """The slices with their predictions, which are NaN outside the region."""
        factors = self.response.factors[:_MOST_FACTORS]
        averaged = [
            *(self._trace("main", self._centres, n) for n in factors),
            *self._interactions(),
        ]
        through_best = [*(self._trace("profile", self.best, n) for n in factors), *self._contour()]
        for slices, at_best in ((averaged, False), (through_best, True)):
            # A slice may cross a point at which the model is undefined, and is then not drawn.
            with suppress(InputError):
                if slices:
                    rows, settings = (
                        pd.concat(each, ignore_index=True) for each in zip(*slices, strict=True)
                    )
                    yield self._predicted(rows, settings, at_best, alpha)

    def _predicted(
        self, rows: pd.DataFrame, settings: pd.DataFrame, at_best: bool, alpha: float
    ) -> pd.DataFrame:
        response = self.response
        fit = response.fit
        allowed = self._allowed(settings, at_best)
        found = np.full((len(settings), 1 + fit.rows.shape[1]), np.nan)
        found[allowed] = np.column_stack(at_further(response, settings[allowed]))
        means = found.reshape(len(rows), -1, found.shape[1]).mean(axis=1)
        known = np.isfinite(means).all(axis=1)
        figures: Floats = np.full((3, len(rows)), np.nan)
        figures[0] = fit.data.spec.link.mean(means[:, 0])
        figures[1:, known] = fit.confidence_limits(means[known, 0], means[known, 1:], alpha)
        if at_best and (back := response.back):
            figures = back.apply(figures)
        figures[~np.isfinite(figures)] = np.nan
        low, high = np.sort(figures[1:], axis=0)
        return rows.assign(response=response.name, y=figures[0], low=low, high=high)


def slice_table(
    setup: DesignSetup,
    responses: Sequence[FittedResponse],
    best: pd.DataFrame,
    components: list[str],
    alpha: float,
) -> pd.DataFrame:
    """One row for each point of each plot: `main`, `interaction`, `profile` or `contour`.

    `x` is the setting of `factor`, or for a category the place of its `label`. An interaction's
    line is for a `by_level` of the factor `by`. A contour has that factor at `x2`, and any third
    component in `by_level`. Profiles and contours are in the measured units.
    """
    slicers = [_Slicer(setup, each, best, components) for each in responses[:MOST_RESPONSES]]
    tables = [table for slicer in slicers for table in slicer.table(alpha)]
    table = pd.concat([pd.DataFrame(), *tables], ignore_index=True).reindex(
        columns=_TEXTS + _NUMBERS
    )
    texts = table[_TEXTS].astype(object).fillna("").astype("str")
    return pd.concat([texts, table[_NUMBERS].astype(float)], axis=1)
