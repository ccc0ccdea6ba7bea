"""The distributions that a response may have, each with its link.

These are generalised linear models (McCullagh and Nelder 1989, Generalized Linear Models). A
response has mean μ and variance φ V(μ). With a formula, μ is the link's inverse at the linear
predictor η. With an expression for the mean, the link plays no part.

To add a family, write a subclass of `Family`, and add it to `FamilyName` and `FAMILIES`. A cached
run imports this module, so SciPy is imported only where it is used.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import TYPE_CHECKING, Literal, NamedTuple

import numpy as np

if TYPE_CHECKING:
    from optrial.numerics.linalg import Bools, Floats

FamilyName = Literal["gaussian", "binomial", "poisson"]


class Link(NamedTuple):
    """How the mean depends on the linear predictor η.

    The mean must increase with η, so the reciprocal link would be written as η = −1/μ.
    """

    mean: Callable[["Floats"], "Floats"]
    """μ at η: the inverse of the link function."""
    slope: Callable[["Floats"], "Floats"]
    """dμ/dη at η."""


def _expit(eta: "Floats") -> "Floats":
    from scipy.special import expit

    return np.asarray(expit(eta))


IDENTITY = Link(mean=np.asarray, slope=np.ones_like)
LOGIT = Link(mean=_expit, slope=lambda eta: _expit(eta) * (1 - _expit(eta)))
LOG = Link(mean=np.exp, slope=np.exp)


class Family(ABC):
    """A response's distribution and its link, which need not be the canonical one.

    A region's model is compiled to an expression graph, so the variance and the weight are also
    given as expressions. The tests hold each expression against its method.
    """

    link: Link
    mean_range: tuple[float, float]
    """The mean lies strictly between these two."""
    allowed_responses: str
    """What `allows` accepts, in words that complete "the response must be ..."."""
    variance_expression: str
    """`variance` as an expression in `mu`."""
    root_weight_expression: str
    """`root_weight` as an expression in `eta`."""
    estimates_dispersion = False
    """Whether φ is estimated from the residuals, which calls for t and F tests. If not, it is 1."""
    is_normal = False
    """Whether errors are normal with constant variance. Then a formula's design needs no guessed
    coefficients, and the fit is by least squares."""
    is_binary = False
    """Whether each response is a single success or failure."""

    @abstractmethod
    def allows(self, responses: "Floats") -> "Bools":
        """Which of these responses can occur."""

    @abstractmethod
    def variance(self, mean: "Floats") -> "Floats":
        """The variance function V(μ)."""

    @abstractmethod
    def deviance(self, observed: "Floats", mean: "Floats") -> "Floats":
        """Each response's unit deviance: twice the log-likelihood that it has at μ = y, less twice
        that at this mean, for φ = 1."""

    @abstractmethod
    def starting_predictor(self, observed: "Floats") -> "Floats":
        """A rough but finite η for each response, from which a fit starts."""

    def root_weight(self, eta: "Floats") -> "Floats":
        """The square root of the weight (dμ/dη)² / V(μ) of a run's information.

        Override it if a closed form is more accurate at extreme η.
        """
        return np.asarray(self.link.slope(eta) / np.sqrt(self.variance(self.link.mean(eta))))


class Gaussian(Family):
    """Normal errors of constant variance, with the identity link."""

    link = IDENTITY
    mean_range = (-np.inf, np.inf)
    allowed_responses = "finite"
    variance_expression = "1"
    root_weight_expression = "1"
    estimates_dispersion = True
    is_normal = True

    def allows(self, responses: "Floats") -> "Bools":
        """Any finite number."""
        return np.isfinite(responses)

    def variance(self, mean: "Floats") -> "Floats":
        """V(μ) = 1."""
        return np.ones_like(mean)

    def deviance(self, observed: "Floats", mean: "Floats") -> "Floats":
        """(y − μ)²."""
        return (observed - mean) ** 2

    def starting_predictor(self, observed: "Floats") -> "Floats":
        """The responses themselves."""
        return observed


class Binomial(Family):
    """The share of a run's trials that succeed, with the logit link."""

    link = LOGIT
    mean_range = (0.0, 1.0)
    allowed_responses = "1/0 or yes/no, one trial a row, unless `trials` says of how many"
    variance_expression = "mu * (1 - mu)"
    root_weight_expression = "exp(0.5 * eta) * expit(-eta)"
    is_binary = True

    def allows(self, responses: "Floats") -> "Bools":
        """0 and 1."""
        return np.isin(responses, (0, 1))

    def variance(self, mean: "Floats") -> "Floats":
        """V(μ) = μ (1 − μ)."""
        return mean * (1 - mean)

    def deviance(self, observed: "Floats", mean: "Floats") -> "Floats":
        """2 y log(y / μ) + 2 (1 − y) log((1 − y) / (1 − μ))."""
        from scipy.special import kl_div

        return np.asarray(2 * (kl_div(observed, mean) + kl_div(1 - observed, 1 - mean)))

    def starting_predictor(self, observed: "Floats") -> "Floats":
        """Even odds."""
        return np.zeros_like(observed)

    def root_weight(self, eta: "Floats") -> "Floats":
        """√(μ (1 − μ)), in a form that keeps its digits where μ rounds to 1."""
        return np.asarray(0.5 / np.cosh(eta / 2))


class Poisson(Family):
    """Counts, with the log link."""

    link = LOG
    mean_range = (0.0, np.inf)
    allowed_responses = "a count"
    variance_expression = "mu"
    root_weight_expression = "exp(0.5 * eta)"

    def allows(self, responses: "Floats") -> "Bools":
        """Whole numbers from 0."""
        return np.asarray((responses >= 0) & (np.floor(responses) == responses))

    def variance(self, mean: "Floats") -> "Floats":
        """V(μ) = μ."""
        return mean

    def deviance(self, observed: "Floats", mean: "Floats") -> "Floats":
        """2 y log(y / μ) − 2 (y − μ)."""
        from scipy.special import kl_div

        return np.asarray(2 * kl_div(observed, mean))

    def starting_predictor(self, observed: "Floats") -> "Floats":
        """log(y + ½), which is finite at a count of 0."""
        return np.log(observed + 0.5)

    def root_weight(self, eta: "Floats") -> "Floats":
        """√μ."""
        return np.exp(eta / 2)


FAMILIES: dict[str, Family] = {
    "gaussian": Gaussian(),
    "binomial": Binomial(),
    "poisson": Poisson(),
}
"""The family that each `FamilyName` stands for."""
