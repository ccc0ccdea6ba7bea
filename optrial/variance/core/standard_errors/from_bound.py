"""Variance estimates that rest on a bound B, for any design and any exposures.

The unbiased one is that of Harshaw, Middleton and Sävje (arXiv:2112.01709), which follows Aronow
and Samii (2017). The assisted one first fits a model to each exposure's outcomes, as a regression
estimator does in survey sampling. With its fitted values m, less what cannot affect the estimate,
and its residuals e,

    n²V̂ = m'Bm + 2 Σ (Bm)ₖ eₖ/πₖ + s Σ bₖₗ eₖeₗ / Pₖₗ.

The factor s makes up for the degrees of freedom that the fit used, and no more, since under
interference the bound's slack is needed.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from optrial.errors import Warn
from optrial.numerics.linalg import Floats, Ints, orthonormal_basis, with_intercept
from optrial.variance.core.bounds.bound import BoundMatrices
from optrial.variance.core.estimands.linear_estimator import (
    LinearEstimator,
    LinearFit,
    Weighting,
    residuals_on,
)
from optrial.variance.core.quadratic_forms import ExplicitMatrix, LowRankUpdate
from optrial.variance.core.standard_errors.method import UNKNOWN, VarianceEstimate
from optrial.variance.estimators import standardised

_FLOOR = 0.5
"""Under interference, the least share of the variance that independent units would have."""


@dataclass(frozen=True)
class AssistedBoundVariance:
    """The model-assisted estimate of the bound θ'Bθ/n²."""

    estimator: LinearEstimator
    matrices: BoundMatrices
    linearised: bool
    """Whether B is for Horvitz–Thompson on the estimator's residuals, or else for the estimator."""

    @cached_property
    def _places(self) -> Ints:
        """The indices of the present units' potential outcomes: exposures × present units."""
        kept = self.matrices.kept
        exposures = np.arange(len(self.estimator.probabilities))
        return np.searchsorted(kept, self.estimator.units) + len(kept) * exposures[:, None]

    @cached_property
    def _assisting_model(self) -> "_Model":
        estimator = self.estimator
        if estimator.model is not None:
            return self._estimators_model
        columns = standardised(estimator.experiment.variance_covariates[estimator.units])
        return self._model(with_intercept(columns))

    @cached_property
    def _estimators_model(self) -> "_Model":
        return self._model(self.estimator.design)

    def _model(self, design: Floats) -> "_Model":
        """The products with B that the fitted values m of this design matrix need.

        Moving the outcomes along what the estimator fits, or along the null space of A, leaves the
        variance unchanged but may change the bound. Such directions are taken out of m. They are
        tested on the units that have outcomes, since attrition breaks a design's balance.
        """
        estimator = self.estimator
        places = self._places.ravel()
        columns: Floats = np.kron(np.eye(len(self._places)), design).astype(float)
        if estimator.fits != "nothing":
            fitted = np.kron(np.eye(2), estimator.design).astype(float)
            weights = None
            if estimator.fits == "common slopes":
                fitted = np.column_stack([fitted[:, 0], np.tile(estimator.design, (2, 1))])
                weights = estimator.probabilities[:, estimator.units].ravel()
            columns = residuals_on(fitted, columns, weights)
            columns[:, np.abs(columns).max(axis=0) < 1e-8] = 0.0
        padded = np.zeros((self.matrices.covariance.shape[0], columns.shape[1]))
        padded[places] = columns
        if padded.any():
            basis = orthonormal_basis(padded)
            covariance = self.matrices.covariance
            spectrum, axes = np.linalg.eigh(basis.T @ (covariance @ basis))
            null_space = basis @ axes[:, spectrum <= 1e-9 * np.median(covariance.diagonal())]
            padded -= null_space @ (null_space.T @ padded)
        pushed = self.matrices.bound @ padded
        return _Model(design, pushed, padded.T @ pushed)

    def __call__(self, weighting: Weighting, outcomes: Floats, warn: Warn) -> VarianceEstimate:
        estimator = self.estimator
        units = estimator.units
        labels = weighting.labels[units]
        rows = [np.flatnonzero(labels == exposure) for exposure in range(len(self._places))]
        seen = np.concatenate([self._places[e, exposed] for e, exposed in enumerate(rows)])
        inverses = [
            1 / estimator.probabilities[e, units[exposed]] for e, exposed in enumerate(rows)
        ]
        model, fit = self._fit(rows, inverses, warn)
        inverse = np.concatenate(inverses)
        ratios = self._weight_ratios(weighting, fit.units, inverses)
        base = ExplicitMatrix(self.matrices.over_joint_probabilities(seen)).scaled(ratios)
        base_design = base @ fit.design
        inner = fit.design.T @ base_design
        cross = (ratios * inverse)[:, None] * model.pushed[seen]
        mixed = fit.design.T @ cross
        reduced = model.inner - mixed - mixed.T
        residual = LowRankUpdate.two_sided(base, fit.coefficient_map, base_design, inner).trace
        fitted = np.vdot(fit.coefficient_map @ reduced + 2 * cross, fit.coefficient_map)
        wanted = base.diagonal.sum()
        errors = fit.residuals(outcomes)
        freedom = len(seen) - np.vdot(fit.design, fit.coefficient_map)
        if freedom < 0.5:
            return UNKNOWN
        scale = max((wanted - fitted) / residual, 1.0) if residual > 1e-9 * wanted else 1.0
        network_df = self._df_under_interference(seen, weighting.weights[fit.units])
        scale = max(scale, 1 + 1 / network_df)  # a fitted mean takes a whole clump's variance
        form = LowRankUpdate.two_sided(
            base.scaled(np.full(len(seen), np.sqrt(scale))),
            fit.coefficient_map,
            scale * base_design - cross,
            scale * inner + reduced,
        )
        slopes = fit.coefficient_map.T @ outcomes[fit.units]
        total = slopes @ model.inner @ slopes + 2 * errors @ cross @ slopes
        variance = (total + scale * errors @ (base @ errors)) / len(units) ** 2
        clusters = estimator.experiment.clusters[fit.units]
        if_independent = np.sum(np.bincount(clusters, weighting.weights[fit.units] * errors) ** 2)
        if_independent *= len(seen) / freedom
        if estimator.experiment.interference:
            variance = max(variance, _FLOOR * if_independent)
        return VarianceEstimate(
            float(variance if variance > 0 else if_independent), min(form.df, network_df)
        )

    def _df_under_interference(self, seen: Ints, weights: Floats) -> float:
        """The degrees of freedom if neighbours, which are observed together, have like outcomes."""
        if not self.estimator.experiment.interference:
            return np.inf
        parts = []
        size = len(self.matrices.kept)
        for exposure in np.unique(seen // size):
            exposed = seen[seen // size == exposure]
            block = self.matrices.covariance[exposed][:, exposed]
            sizes = np.abs(weights[seen // size == exposure])
            scaled = sizes / np.sqrt(block.diagonal().clip(1e-300))
            spread = scaled @ ((block + abs(block)) @ scaled) / 2
            parts.append((spread, max(sizes.sum() ** 2 / max(spread, 1e-300) - 1, 1.0)))
        spreads, counts = np.transpose(parts)
        return float(spreads.sum() ** 2 / np.sum(spreads**2 / counts)) if spreads.any() else np.inf

    def _weight_ratios(self, weighting: Weighting, units: Ints, inverses: list[Floats]) -> Floats:
        """The realised weights, divided by those for which B was found."""
        count = len(self.estimator.units)
        if self.linearised:
            signs = np.where(weighting.labels[units] == 0, 1, -1)
            return np.asarray(count * signs * weighting.weights[units] / np.concatenate(inverses))
        if self.estimator.fits == "nothing" or count == len(self.matrices.kept):
            return np.ones(len(units))
        return np.concatenate(
            [np.full(len(inverse), count / inverse.sum()) for inverse in inverses]
        )

    def _fit(
        self, rows: Sequence[Ints], inverses: list[Floats], warn: Warn
    ) -> tuple["_Model", LinearFit]:
        """The model that the arms are large enough for, and its fit with weights 1/π in each."""
        units = self.estimator.units
        clusters = self.estimator.experiment.clusters
        counts = [len(np.unique(clusters[units[exposed]])) for exposed in rows]
        model = self._assisting_model
        if model.design.shape[1] > max(min(counts) / 2, self.estimator.design.shape[1]):
            model = self._estimators_model
            warn(
                "The standard error does not use the covariates of `model`, because an arm is too"
                " small to fit them."
            )
        fits = [
            LinearFit.least_squares(units[exposed], model.design[exposed], weights)
            if count > 1
            else LinearFit(units[exposed], model.design[exposed], 0 * model.design[exposed])
            for exposed, weights, count in zip(rows, inverses, counts, strict=True)
        ]
        if any(
            np.einsum("ij,ij->i", f.design, f.coefficient_map).max(initial=0) > 1 - 1e-8
            for f in fits
        ):
            warn(
                "A covariate singles out one unit of an arm, which is therefore fitted exactly"
                " (leverage 1). Its variance is assumed to be like that of the others."
            )
        return model, LinearFit.joined(fits)


@dataclass(frozen=True)
class _Model:
    """An assisting model's design matrix, with its products with B."""

    design: Floats
    pushed: Floats
    """B times the map from the fit's coefficients to m."""
    inner: Floats
    """m'Bm as a form in those coefficients."""


@dataclass(frozen=True)
class UnbiasedBoundVariance:
    """The Horvitz–Thompson estimate of the bound, Σ bₖₗ yₖyₗ / n²Pₖₗ. It can be negative."""

    estimator: LinearEstimator
    matrices: BoundMatrices

    def __call__(self, weighting: Weighting, outcomes: Floats, warn: Warn) -> VarianceEstimate:
        kept = self.matrices.kept
        units = np.flatnonzero(weighting.labels >= 0)
        seen = weighting.labels[units] * len(kept) + np.searchsorted(kept, units)
        total = outcomes[units] @ (self.matrices.over_joint_probabilities(seen) @ outcomes[units])
        return VarianceEstimate(float(total) / len(self.estimator.units) ** 2, np.inf)
