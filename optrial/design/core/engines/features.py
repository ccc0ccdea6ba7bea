"""The features of a design problem that only some engines support."""

from enum import Flag, auto


class Feature(Flag):
    """A set of features. A refusal names them in this order."""

    PRIOR = auto()
    SEVERAL_MEANS = auto()
    BLOCKS = auto()
    MILP = auto()
    MISOCP = auto()
    HIGHS = auto()
    POINTS = auto()
    """A design is a point for each run, as it must be in blocks, on a region or under a prior."""
    DETERMINANT = auto()
    WORST_CASE = auto()
    """The criterion is the largest of several variances."""
    REGION = auto()
    """The candidates are not all listed."""
    FAMILY = auto()
    """The response is not Gaussian."""
    LIMITS = auto()
    LIMIT_ON_DETERMINANT = auto()
    MAX_ABS_COVARIANCE = auto()
    COVARIANCE_CONSTRAINTS = auto()
    COVARIANCE_BOUNDS = auto()

    NONE = 0
    CONSTRAINTS_ON_COVARIANCE = LIMITS | MAX_ABS_COVARIANCE | COVARIANCE_CONSTRAINTS
