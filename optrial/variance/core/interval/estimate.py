"""From an assignment and its outcomes to an estimate, a variance estimate and an interval."""

from dataclasses import dataclass
from functools import cached_property
from statistics import NormalDist

import numpy as np
import scipy.linalg

from optrial.errors import InputError, listing
from optrial.numerics.linalg import Bools, Floats, Ints, orthonormal_basis
from optrial.runtime.monitor import Monitor
from optrial.variance.core.experiment import Experiment, Moments
from optrial.variance.core.exposure import indicators
from optrial.variance.core.interval.assisted import fit_arm
from optrial.variance.core.interval.attrition import UNEVEN, attrition_p_value, missing_by_arm
from optrial.variance.core.randomization import Draws
from optrial.variance.estimators import coefficients, rule_of, standardised


@dataclass(frozen=True)
class Observed:
    """For some draws: the estimates, and what the variance estimator needs (draws × outcomes).

    n² V̂ = m'Bm + 2 (Bm)'u + ẽ'(B/P)ẽ, for the `fitted` m, the residuals over their
    probabilities u, and the `inflated` residuals ẽ. Without a model, m = 0 and ẽ = y.
    """

    estimates: Floats
    fitted: Floats
    weighted: Floats
    inflated: Floats


@dataclass(frozen=True)
class Analysis:
    """The estimator and its variance estimator, for the units that have outcomes."""

    experiment: Experiment
    moments: Moments
    assisted: bool
    present: Bools
    """Which of the kept units count."""

    @cached_property
    def _covariates(self) -> Floats:
        return standardised(self.experiment.covariates[self.moments.kept][self.present])

    @cached_property
    def _fits(self) -> str:
        rule = rule_of(self.experiment.estimator)
        return rule.fits if rule else "nothing"

    @cached_property
    def _recentres(self) -> bool:
        """Whether outcomes are missing, and the estimator makes up for it by its own fit."""
        return self._fits != "nothing" and not self.present.all()

    @cached_property
    def _own_design(self) -> Floats:
        """The columns that the estimator itself fits."""
        slopes = self._covariates[:, : None if "slopes" in self._fits else 0]
        return np.column_stack([np.ones(len(slopes)), slopes])

    @cached_property
    def _design(self) -> Floats:
        if not self.assisted:
            return self._own_design
        columns = standardised(self.experiment.assisting[self.moments.kept][self.present])
        return np.column_stack([np.ones(len(columns)), columns])

    @cached_property
    def _clusters(self) -> Ints:
        return self.experiment.randomization.together()[self.moments.kept][self.present]

    @cached_property
    def _places(self) -> Ints:
        return np.flatnonzero(np.tile(self.present, len(self.moments.chances)))

    @cached_property
    def _idle(self) -> Floats:
        """The model's directions that A annihilates. Moving the outcomes along them leaves the
        variance unchanged, but need not leave the bound so; hence they are taken out of m.

        They are tested on the units that have outcomes, since attrition breaks a design's balance.
        What the estimator fits among those units is idle too, though A does not know it.
        """
        count = len(self.moments.chances)
        fitted: np.ndarray = np.zeros((len(self._places), 0))
        basis = np.kron(np.eye(count), orthonormal_basis(self._design))
        if self._recentres:
            fitted = np.kron(np.eye(count), orthonormal_basis(self._own_design))
            if self._fits == "common slopes":
                levels = np.kron(np.eye(count), self._own_design[:, :1])
                fitted = orthonormal_basis(np.hstack([levels, np.tile(self._covariates, (2, 1))]))
            basis = basis @ scipy.linalg.null_space(fitted.T @ basis)
        padded = np.zeros((len(self.moments.joint), basis.shape[1]))
        padded[self._places] = basis
        covariance = self.moments.covariance
        spectrum, axes = np.linalg.eigh(padded.T @ covariance @ padded)
        return np.hstack([fitted, basis @ axes[:, spectrum <= 1e-9 * np.diag(covariance).mean()]])

    def observe(self, treated: Bools, outcomes: Floats, monitor: Monitor) -> Observed:
        """`treated` is draws × all units, and `outcomes` is draws × kept units."""
        moments, count = self.moments, len(self.moments.chances)
        labels = self.experiment.exposure(treated)[:, moments.kept][:, self.present]
        chances, design = moments.chances[:, self.present], self._design
        weights = coefficients(
            self.experiment.estimator, treated, labels, chances, self._covariates
        )
        seen = indicators(labels, count)
        values = np.where(seen, np.tile(outcomes[:, self.present], count), 0.0)
        marginal = np.diag(moments.joint)[self._places]
        fitted, inflated = np.zeros(values.shape), values.copy()
        shortfall, modelled = np.ones(values.shape), self.assisted or self._recentres
        for draw, exposure in np.ndindex(len(values) * modelled, count):
            arm = slice(exposure * len(design), (exposure + 1) * len(design))
            share = seen[draw, arm] / marginal[arm]
            fit = fit_arm(design, values[draw, arm], share, self._clusters, monitor.warn)
            fitted[draw, arm], inflated[draw, arm] = fit
            if self._recentres and share.any():
                shortfall[draw, arm] = len(design) / share.sum()
        residuals = np.where(seen, values - fitted, 0.0)
        if modelled:
            fitted -= fitted @ self._idle @ self._idle.T
        # An arm that lost more than its share was in effect seen with probability π / shortfall.
        whole, root = np.zeros((3, len(values), len(moments.joint))), np.sqrt(shortfall)
        whole[:, :, self._places] = (
            fitted * root,
            residuals / marginal * shortfall * root,
            inflated * shortfall,
        )
        return Observed((weights * values).sum(axis=1) / len(design), *whole)

    def variances(self, observed: Observed, bound: Floats) -> Floats:
        used = np.flatnonzero(observed.inflated.any(axis=0))
        block, joint = bound[np.ix_(used, used)], self.moments.joint[np.ix_(used, used)]
        np.divide(block, joint, out=block, where=joint > 0)
        inflated = observed.inflated[:, used]
        total = np.einsum("ij,ij->i", inflated @ block, inflated)
        pushed = observed.fitted @ bound
        total += np.einsum("ij,ij->i", pushed, observed.fitted + 2 * observed.weighted)
        variances: Floats = total / self.present.sum() ** 2
        return variances


def critical_value(level: float) -> float:
    return NormalDist().inv_cdf((1 + level) / 2)


@dataclass(frozen=True)
class Estimate:
    """`std_error` and `interval` are None when the variance estimate is negative."""

    estimate: float
    variance: float
    std_error: float | None
    interval: tuple[float, float] | None
    level: float
    present: Bools
    """Which of the kept units the effect is averaged over."""
    std_errors: dict[str, float | None]
    """Under each bound that applies."""
    missing_by_arm: dict[str, int]


def require_possible(experiment: Experiment, treated: Bools) -> None:
    if reason := experiment.randomization.obstacle(treated, experiment.ids):
        raise InputError(
            f"The declared randomization cannot have produced the observed treatment: {reason}. "
            "Check `treatment`, and declare the design that was really used."
        )


def estimate(
    experiment: Experiment,
    moments: Moments,
    bounds: dict[str, Floats],
    treated: Bools,
    outcomes: Floats,
    *,
    assisted: bool,
    drop_missing: bool,
    level: float,
    monitor: Monitor,
) -> Estimate:
    """The interval rests on the first of `bounds`. Missing outcomes are NaN."""
    require_possible(experiment, treated)
    labels, outcomes = experiment.exposure(treated[None])[0, moments.kept], outcomes[moments.kept]
    missing = np.isnan(outcomes) & ((labels >= 0) | drop_missing)
    arms = treated[moments.kept]
    lost = missing_by_arm(arms, missing)
    if missing.any():
        names = listing(experiment.ids[unit] for unit in moments.kept[missing])
        fact = (
            f"{missing.sum():,} of {len(missing):,} outcomes are missing: {lost['treated']:,} of"
            f" {arms.sum():,} treated and {lost['control']:,} of {(~arms).sum():,} control"
            f" (units {names})"
        )
        assumption = "that treatment does not change whether an outcome is missing"
        if missing.sum() > len(missing) - 2:
            raise InputError(f"{fact}. Too few are left for an estimate.")
        if not drop_missing:
            raise InputError(
                f"{fact}. Supply them, or set `missing_outcomes: drop` to estimate the effect "
                f"among the other units, which assumes {assumption}."
            )
        monitor.warn(f"{fact}. The estimate is the effect among the others, assuming {assumption}.")
        if (p_value := attrition_p_value(experiment, moments, labels, missing)) <= UNEVEN:
            monitor.warn(
                f"Attrition differs between the arms more than chance allows (p = {p_value:.3f})."
                " Treatment may have changed who is missing. The estimate is then biased, and the"
                " interval does not allow for that."
            )
    if isinstance(experiment.randomization, Draws) and experiment.assisting.shape[1] == 1:
        monitor.warn(
            "If the draws balance covariates, name them in `model`. Without them the interval "
            "covers too seldom."
        )
    analysis = Analysis(experiment, moments, assisted, ~missing)
    observed = analysis.observe(treated[None], np.nan_to_num(outcomes)[None], monitor)
    point = float(observed.estimates[0])
    if not np.isfinite(point):
        raise InputError(
            "No unit with an outcome received one of the exposures, so there is no estimate."
        )
    variances = {name: float(analysis.variances(observed, b)[0]) for name, b in bounds.items()}
    errors = {name: float(np.sqrt(v)) if v >= 0 else None for name, v in variances.items()}
    variance, error = next(zip(variances.values(), errors.values(), strict=True))
    interval = None
    if error is None:
        mend = "Try `min_probability`" if assisted else "Use `variance_estimator: assisted`"
        monitor.warn(
            f"The variance estimate is negative ({variance:.3g}), so there is no interval. {mend}."
        )
    else:
        interval = (point - critical_value(level) * error, point + critical_value(level) * error)
    return Estimate(point, variance, error, interval, level, ~missing, errors, lost)
