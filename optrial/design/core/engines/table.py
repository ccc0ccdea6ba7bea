"""The table of engines, which picks one for a problem or says why none can solve it.

Reading a spec loads this module, so it imports no numerical library.
"""

from itertools import combinations
from typing import TYPE_CHECKING, Literal

from optrial.design.core.engines import candidates, coordinate, general
from optrial.design.core.engines.features import Feature
from optrial.errors import InputError, listing

if TYPE_CHECKING:
    from optrial.design.core.problem import DesignProblem

EngineName = Literal["candidates", "coordinate", "general"]

ENGINES: dict[EngineName, tuple[Feature, ...]] = {
    "candidates": candidates.SUPPORTS,
    "coordinate": coordinate.SUPPORTS,
    "general": general.SUPPORTS,
}
"""The fastest first. An engine takes a problem if one of its sets has all the features."""

_NAMES = {
    Feature.PRIOR: "a prior",
    Feature.SEVERAL_MEANS: "a list of means",
    Feature.BLOCKS: "`blocks`",
    Feature.MILP: "`method: milp`",
    Feature.MISOCP: "`method: misocp`",
    Feature.HIGHS: "`solver: highs`",
    Feature.POINTS: "runs that are not counts on a list",
    Feature.DETERMINANT: "criterion D",
    Feature.WORST_CASE: "criterion {criterion}",
    Feature.REGION: "continuous factors or more than 10,000 candidates",
    Feature.FAMILY: "a `family` other than gaussian",
    Feature.LIMITS: "`limits`",
    Feature.LIMIT_ON_DETERMINANT: "a limit on D",
    Feature.MAX_ABS_COVARIANCE: "`max_abs_covariance`",
    Feature.COVARIANCE_CONSTRAINTS: "`covariance_constraints`",
    Feature.COVARIANCE_BOUNDS: "`covariance_bounds`",
}
_ADVICE = {
    Feature.HIGHS: "Use `solver: scip`.",
    Feature.REGION: "Give each factor a few `levels`.",
    Feature.BLOCKS: "Blocks take a Gaussian response with one mean and no prior, criterion D, A, I"
    " or c, `constraints`, and the default method or `exchange`.",
    Feature.MISOCP: "It takes only criteria A and I, with `constraints` and no others. Use the"
    " default method.",
    Feature.MILP: "Use the default method.",
}
"""A refusal gives the first advice that applies."""


def method_features(method: str, solver: str) -> Feature:
    """The features that the spec's `method` and `solver` ask for."""
    features = {"milp": Feature.MILP, "misocp": Feature.MISOCP}.get(method, Feature.NONE)
    return features | Feature.HIGHS if features and solver == "highs" else features


def features_among(present: dict[Feature, object]) -> Feature:
    """The set of the features whose value is true."""
    return Feature(sum(feature.value for feature, given in present.items() if given))


def choose_engine(features: Feature, criterion: str) -> EngineName:
    """The first engine that supports all these features.

    Raises:
        InputError: No engine does. It names the fewest features that cannot go together.
    """
    if engine := _supporting(features):
        return engine
    subsets = (
        part for size in range(1, len(features) + 1) for part in combinations(features, size)
    )
    conflict = next(p for p in subsets if not _supporting(features_among(dict.fromkeys(p, True))))
    first, *others = (_NAMES[feature].format(criterion=criterion) for feature in conflict)
    advice = (text for feature, text in _ADVICE.items() if feature in conflict)
    raise InputError(
        f"{first} cannot go with {listing(others)}{' at once' * (len(others) > 1)}."
        f" {next(advice, 'Leave one of them out.')}"
    )


def _supporting(features: Feature) -> EngineName | None:
    able = (name for name, sets in ENGINES.items() if any(features in each for each in sets))
    return next(able, None)


def engine_for(problem: "DesignProblem", method: str = "auto", solver: str = "auto") -> EngineName:
    """The engine for a problem and a method; an InputError if there is none."""
    responses = problem.prior.responses if problem.is_bayesian else 1
    present: dict[Feature, object] = {
        Feature.PRIOR: problem.is_bayesian and (len(problem.prior.nodes) > 1 or responses == 1),
        Feature.SEVERAL_MEANS: responses > 1,
        Feature.BLOCKS: problem.blocks.ratio,
        Feature.POINTS: problem.by_points,
        Feature.DETERMINANT: problem.criterion.logarithmic,
        Feature.WORST_CASE: problem.criterion.size > 1,
        Feature.REGION: not problem.is_listed,
        Feature.LIMITS: problem.limits,
        Feature.LIMIT_ON_DETERMINANT: any(limit.criterion.logarithmic for limit in problem.limits),
        Feature.COVARIANCE_CONSTRAINTS: problem.on_covariance,
    }
    features = features_among(present) | method_features(method, solver)
    return choose_engine(features, problem.criterion.name)
