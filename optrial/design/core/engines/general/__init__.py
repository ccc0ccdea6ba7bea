"""The NumPy engine for Bayesian and multiresponse designs."""

from optrial.design.core.engines.features import Feature

_ALWAYS = Feature.POINTS | Feature.SEVERAL_MEANS | Feature.FAMILY | Feature.DETERMINANT

SUPPORTS = (_ALWAYS | Feature.PRIOR | Feature.REGION, _ALWAYS | Feature.WORST_CASE)
"""A worst case needs guessed parameters and a list."""
