"""Refusing a model that cannot be estimated, and warning where its coding matters."""

from optrial.design.core.criteria import CRITERIA
from optrial.design.core.problem import DesignProblem
from optrial.design.spec import DesignSpec
from optrial.errors import InputError, Warn, listing
from optrial.formulas.model_matrix import ModelMatrix
from optrial.formulas.rounding import Confounding
from optrial.numerics.linalg import Floats, dependent_columns
from optrial.tables.table import Table

POOR_GUESSES = (
    "That is at the values in `design.parameters`, where the response hardly depends on some of"
    " them, or on two alike. Guess values nearer the truth, or drop terms."
)


class TooManyRunsError(InputError):
    """The candidates hold at most `most` runs, the fixed ones included."""

    most: int


def require_room(problem: DesignProblem) -> None:
    """Refuse more new runs than the candidates can take."""
    if (room := int(problem.upper.sum())) < problem.runs:
        error = TooManyRunsError(
            f"`design.runs` asks for {problem.runs} new runs, but the candidates hold only {room}."
            " Raise `max_replicates`, or add candidates."
        )
        error.most = room + len(problem.fixed)
        raise error


def _faults(rows: Floats, terms: list[str], tolerance: float = 1e-10) -> list[str]:
    return [
        (
            f"{terms[k]} is confounded with {listing(terms[p] for p in parts)}"
            if parts
            else f"{terms[k]} is always 0"
        )
        for k, parts in dependent_columns(rows, tolerance).items()
    ]


def require_estimable(problem: DesignProblem, terms: list[str], guessed: bool, warn: Warn) -> None:
    """Refuse a model that no design of this size can estimate, naming the cause.

    `guessed` is whether the model's rows depend on guessed parameters.
    """
    size = len(terms)
    made = len(problem.fixed)
    total = problem.total_runs
    everything = problem.all_rows
    nearly = _faults(everything, terms, 1e-7)
    guesses = f" {POOR_GUESSES}" * guessed
    if nearly and (faults := _faults(everything, terms)):
        raise InputError(
            "The candidates cannot estimate the model, however many runs are made:"
            f" {listing(faults)}.{guesses} Add levels or drop those terms. A mixture needs `0 +`"
            " and no `coded`; any other factor that is far from 0 needs `coded: true`, and a `min`"
            " and `max` near what `where` allows."
        )
    if nearly:
        mend = (
            " Drop those terms, or set `coded: true` and give each factor a `min` and `max` near"
            " what `where` allows."
        )
        warn(f"To seven digits, {listing(nearly)}.{guesses or mend}")
    if total < size:
        raise InputError(
            f"`design.runs` is {total}, but the model has {size} parameters ({listing(terms, 12)})."
            f" The number of runs is the cause: raise it to at least {size}, or drop terms."
        )
    faults = _faults(problem.fixed, terms) if made else terms
    if len(faults) > problem.runs:
        lead = f"{POOR_GUESSES} Or" if guessed else "The number of runs is the cause:"
        raise InputError(
            f"In the {made} fixed runs, {listing(faults)}. {lead} raise `design.runs` to at least"
            f" {made + len(faults)}."
        )
    require_room(problem)


def refuse_confounding(found: Confounding, terms: list[str], source: str, warn: Warn) -> None:
    """Refuse terms that only the rounding of the candidates tells apart; warn if that is unsure."""
    fact = (
        f"within the rounding of {source}, {terms[found.term]} is confounded with"
        f" {listing(terms[part] for part in found.parts)}"
    )
    mend = "Drop that term, or add points that tell them apart. A mixture needs `0 +`."
    if found.certain:
        raise InputError(
            f"The candidates cannot estimate the model, however many runs are made: {fact}. {mend}"
            " If the values are exact, give them in units that make them whole numbers."
        )
    warn(f"If its values were rounded, the model cannot be estimated: {fact}. {mend}")


def warn_of_scales(spec: DesignSpec, candidates: Table, factors: list[str], warn: Warn) -> None:
    """Warn if the criterion depends on the factors' units, and their ranges are far apart."""
    numeric = candidates.frame[factors].select_dtypes("number")
    ranges = (numeric.max() - numeric.min()).loc[lambda spread: spread > 0]
    if (
        CRITERIA[spec.criterion].depends_on_units
        and not spec.coded
        and len(ranges)
        and ranges.max() > 10 * ranges.min()
    ):
        warn(
            f"Criterion {spec.criterion} depends on the factors' units, and the range of"
            f" {ranges.idxmax()} is {ranges.max() / ranges.min():,.0f} times that of"
            f" {ranges.idxmin()}. Set `coded: true`, or use I or D."
        )


def warn_of_origin(spec: DesignSpec, candidates: Table, factors: list[str], warn: Warn) -> None:
    """Warn if criterion I in fixed blocks is measured from a setting far from the centre.

    Fixed blocks take the intercept, so a prediction is a difference from where f = 0.
    """
    if spec.criterion != "I" or not (spec.blocks and spec.blocks.fixed) or spec.mean is not None:
        return
    numeric = candidates.frame[list(dict.fromkeys(factors))].select_dtypes("number")
    off = (numeric.max() + numeric.min()).abs() > 0.1 * (numeric.max() - numeric.min())
    mends = ["`coded: true`"] * bool(off.any() and not spec.coded)
    mends += ["`coding: effect`"] * (len(off) < len(set(factors)) and spec.coding == "reference")
    if mends:
        warn(
            "With fixed blocks, criterion I is for differences from the setting at which every term"
            f" is 0. Set {' and '.join(mends)} to make that the centre."
        )


def warn_of_coding(spec: DesignSpec, matrix: ModelMatrix, warn: Warn) -> None:
    """Warn if the criterion depends on the order of a category's levels."""
    criteria = {spec.criterion, *(limit.criterion for limit in spec.limits)}
    named = [
        n
        for n in matrix.contrasted
        if spec.coding == "reference" or matrix.categories[n].nunique() > 2
    ]
    if named and "A" in criteria and spec.coding == "reference":
        warn(
            f"Criterion A favours the level of {listing(named)} that sorts first, since the others"
            " are compared with it. Set `coding: effect` to treat all levels alike."
        )
    if named and "MV" in criteria:
        warn(
            f"Criterion MV depends on the order in which the levels of {listing(named)} sort, under"
            " either `coding`. Use A with `coding: effect`, or `minimax` with your own contrasts."
        )
