"""Reads the statistical model from the `design` section."""

from optrial.design.spec import DesignSpec
from optrial.design.steps.build.priors import Priors
from optrial.models.regression import Regression


def regression_of(spec: DesignSpec) -> Regression:
    """The spec's model, with each prior replaced by its centre."""
    centre = Priors.of(spec.parameters).centre.tolist()
    guesses = (
        dict(zip(spec.parameters, centre, strict=True))
        if isinstance(spec.parameters, dict)
        else centre
    )
    ends = {
        name: (factor.min, factor.max)
        for name, factor in (spec.factors or {}).items()
        if factor.min is not None and factor.max is not None
        if spec.coded and factor.levels is None and factor.step is None
    }
    return Regression(
        model=spec.model,
        mean=spec.mean,
        parameters=guesses or None,
        family=spec.family,
        coded=spec.coded,
        coding=spec.coding,
        intercept=not (spec.blocks and spec.blocks.fixed),
        ends=ends or None,
        trials=float(spec.trials) if isinstance(spec.trials, int) else 1.0,
    )
