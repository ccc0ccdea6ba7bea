"""The result of a fit."""

from dataclasses import dataclass

from optrial.numerics.linalg import Floats


@dataclass(frozen=True)
class Estimates:
    values: Floats
    root: Floats
    """Their covariance is root root', for an error variance of 1."""
    sigma: float
    """The error's standard deviation: 1 if the family fixes it, NaN if nothing is left for it."""
    ratio: float
