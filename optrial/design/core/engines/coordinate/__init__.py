"""The compiled engine for regions and blocks: coordinate exchange, with a certified bound."""

from optrial.design.core.engines.features import Feature

_ALWAYS = Feature.POINTS | Feature.REGION | Feature.DETERMINANT

SUPPORTS = (
    _ALWAYS | Feature.BLOCKS,
    _ALWAYS
    | Feature.FAMILY
    | Feature.WORST_CASE
    | Feature.CONSTRAINTS_ON_COVARIANCE
    | Feature.LIMIT_ON_DETERMINANT,
)
"""With blocks, and without. Without them it can borrow the exchange for lists."""
