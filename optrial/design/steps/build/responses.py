"""Reads the responses from a filled-in run sheet, and warns of what their fit finds in it."""

import numpy as np

from optrial.design.analysis.fit import fit_responses
from optrial.design.analysis.observations import Observations
from optrial.design.analysis.outliers import Outlier
from optrial.design.analysis.responses import Responses
from optrial.design.spec import DesignSpec
from optrial.design.steps.build.fixed_runs import KEY
from optrial.design.steps.build.sheet_blocks import every_block, labelled_blocks, numbered
from optrial.design.steps.build.sheet_cells import quoted, response_numbers, setting_numbers
from optrial.design.steps.build.sheet_settings import review_settings
from optrial.errors import InputError, Warn, listing, quiet
from optrial.models.families import FAMILIES, Family
from optrial.numerics.linalg import Floats
from optrial.spec.base import as_list
from optrial.tables.table import Table, as_text, fold

_KEY = "design.response"


def read_responses(
    spec: DesignSpec, candidates: Table, done: Table | None, warn: Warn
) -> Responses | None:
    """The responses in the sheet of fixed runs, or None if the spec names none.

    It also checks the sheet's settings. `done` is the sheet as it was read, before any `count` is
    expanded into single runs.
    """
    names = as_list(spec.response)
    if done:
        review_settings(spec, candidates, done, warn)
    elif done is not None and not (names and set(map(fold, names)) <= set(map(fold, done.frame))):
        # A sheet may have no rows yet only if it is waiting for the responses of a first batch.
        raise InputError(f"{done.name} has no rows of data below a header.")
    if not names:
        return None
    for name in names:
        if candidates.lookup(name):
            raise InputError(
                f"`{_KEY}`: `{name}` is a column of {candidates.name} too. Rename one of them."
            )
    if not done:
        return Responses(names, np.zeros((0, len(names))), spec.goal)
    _require_single_runs(names, candidates, done, warn)
    family = FAMILIES[spec.family]
    values = np.column_stack([_response(family, done, name, warn) for name in names])
    if done.lookup("block") and not spec.blocks and not candidates.lookup("block"):
        warn(f"`{KEY}` has a column `block`, which the fit ignores, as the spec has no `blocks`.")
    return Responses(names, values, spec.goal, typed=_typed(spec, candidates, done))


def _require_single_runs(names: list[str], candidates: Table, done: Table, warn: Warn) -> None:
    if not done.lookup("count") or candidates.lookup("count"):
        return
    if "count" in map(fold, names):
        raise InputError(
            f"`{_KEY}` cannot be `count`, which in `{KEY}` says how often a run was made. Give it"
            f" another name, in the spec and in {done.name}."
        )
    if (many := setting_numbers(done, "count", KEY, warn) != 1).any():
        raise InputError(
            f"`{_KEY}` needs one row a run, but `count` is {quoted(done, 'count', many)}. Fill in"
            " run_sheet.csv, not design.csv; or rename `count` if it counts something else."
        )


def _response(family: Family, done: Table, name: str, warn: Warn) -> Floats:
    values = response_numbers(done, name, _KEY, warn)
    if (wrong := ~family.allows(values) & ~np.isnan(values)).any():
        raise InputError(
            f"`{_KEY}`: `{name}` must be {family.allowed_responses}, but is"
            f" {quoted(done, name, wrong)}."
        )
    return values


def _typed(spec: DesignSpec, candidates: Table, done: Table) -> dict[str, list[str]]:
    """The columns to repeat as typed: run numbers, notes, responses in words, and block labels."""
    found = {}
    generated = {"fixed", "count", *["block"] * bool(spec.blocks)}
    responses = {done.find(name, _KEY): name for name in as_list(spec.response)}
    for name, column in done.frame.items():
        numbers = name in responses and column.dtype.kind in "fi"
        if not (numbers or candidates.lookup(name) or fold(name) in generated):
            heading = "run" if fold(name) == "run" else responses.get(name, name)
            found[heading] = as_text(column).fillna("").tolist()
    # Too many runs, and candidates with a `block` of their own, are refused later.
    usable = len(done) <= spec.runs and not candidates.lookup("block")
    if spec.blocks and done.lookup("block") and usable:
        made = labelled_blocks(spec, done, quiet)
        if made.labels != numbered(len(made.labels)):
            found["block"] = [made.labels[block] for block in every_block(spec, made)]
    return found


def fitted(data: Observations, warn: Warn) -> Responses:
    """The responses with the model's estimates. Warns of a fit that fails, and of outliers."""
    responses, found = fit_responses(data, warn)
    if responses.failure:
        warn(
            f"The model was not fitted to {listing(responses.names)}: {responses.failure}."
            + " The guesses stay." * bool(data.spec.parameters)
        )
    _warn_of_outliers(data, found, warn)
    return responses


def _warn_of_outliers(data: Observations, found: list[Outlier], warn: Warn) -> None:
    """`lines` has each observation's row in the file."""
    names = data.responses.names
    for outlier in found:
        first, *rivals = (
            f"`{names[data.columns[k]]}` is {data.values[k]:.10g} in row {data.lines[k]}"
            for k in sorted([outlier.observation, *outlier.rivals])
        )
        if rivals:
            fact = (
                f"{first}, and {listing(rivals)}. These disagree by far more than the other runs"
                " do, and the fit cannot tell which is at fault. Check those rows"
            )
        else:
            fact = (
                f"{first}, far from the {outlier.predicted:.4g} that the other runs predict. Check"
                " that row"
            )
        warn(
            f"`{KEY}`: {fact} for a mistyped response or setting. If there is none, the run may"
            " have gone wrong, or the model may not suit it. No run was left out."
        )
