"""The compiled engine for a list of candidates: exchange, branch and bound, and MILP."""

from optrial.design.core.engines.features import Feature

_ANY_METHOD = Feature.FAMILY | Feature.COVARIANCE_BOUNDS
_NOT_CONIC = _ANY_METHOD | Feature.WORST_CASE | Feature.CONSTRAINTS_ON_COVARIANCE

SUPPORTS = (
    _NOT_CONIC | Feature.DETERMINANT | Feature.LIMIT_ON_DETERMINANT,
    _NOT_CONIC | Feature.MILP | Feature.HIGHS,
    _ANY_METHOD | Feature.MISOCP,
)
"""For the exchange and the branch and bound, for the MILP, and for the conic program."""
