"""Reads the responses from a filled-in run sheet."""

from dataclasses import replace

import numpy as np

from optrial.design.analysis.responses import Responses
from optrial.design.analysis.transforms import back_transform
from optrial.design.spec import DesignSpec
from optrial.design.steps.build.fixed_runs import KEY
from optrial.design.steps.build.response_columns import RESPONSE, inputs_of, measured_columns
from optrial.design.steps.build.sheet_blocks import every_block, labelled_blocks, numbered
from optrial.design.steps.build.sheet_cells import quoted, response_numbers, setting_numbers
from optrial.design.steps.build.sheet_settings import review_settings
from optrial.design.steps.build.sheet_units import with_percentages, without_units
from optrial.errors import InputError, Warn, quiet
from optrial.formulas.evaluate import Evaluator
from optrial.formulas.expression import parse_expression
from optrial.models.families import FAMILIES, Family
from optrial.numerics.linalg import Floats
from optrial.spec.base import as_list
from optrial.tables.table import Table, as_text, fold


def with_numbers(
    spec: DesignSpec, candidates: Table, done: Table | None, warn: Warn
) -> Table | None:
    """The sheet without any units after its numeric factors and its responses."""
    if not done:
        return done
    numeric = [name for name, column in candidates.frame.items() if column.dtype.kind in "fi"]
    measured = measured_columns(spec, candidates, done)
    done = with_percentages(done, candidates.frame[numeric], measured, warn)
    return without_units(done, numeric + measured, warn)


def read_responses(
    spec: DesignSpec, candidates: Table, done: Table | None, as_typed: Table | None, warn: Warn
) -> Responses | None:
    """The responses in the sheet of fixed runs, or None if the spec names none.

    It also checks the sheet's settings. `done` is the sheet `with_numbers`, before any `count` is
    expanded into single runs, and `as_typed` is the sheet as it was read.
    """
    names = as_list(spec.response)
    measured = measured_columns(spec, candidates, done)
    if done:
        review_settings(spec, candidates, done, warn)
    elif done is not None and not (names and all(map(done.lookup, measured))):
        # A sheet may have no rows yet only if it is waiting for the responses of a first batch.
        raise InputError(f"{done.name} has no rows of data below a header.")
    if not names:
        return None
    for name in measured:
        if candidates.lookup(name):
            raise InputError(
                f"`{RESPONSE}`: `{name}` is a column of {candidates.name} too. Rename one of them."
            )
    inputs = {name: inputs_of(name, candidates, done) for name in names}
    expressions = [name for name in names if inputs[name]]
    if not done or not as_typed:
        blank: dict[str, list[str]] = {name: [] for name in measured if name not in names}
        return Responses(names, np.zeros((0, len(names))), typed=blank, expressions=expressions)
    _require_single_runs(measured, candidates, done, warn)
    values = np.column_stack([_response(done, name, inputs[name], warn) for name in names])
    trials = _trials(spec, done, values, warn)
    for name, column in zip(names, values.T, strict=True):
        _require_possible(FAMILIES[spec.family], done, name, column, trials)
    if done.lookup("block") and not spec.blocks and not candidates.lookup("block"):
        warn(f"`{KEY}` has a column `block`, which the fit ignores, as the spec has no `blocks`.")
    each = zip(names, values.T, strict=True)
    return Responses(
        names,
        values,
        typed=_typed(spec, candidates, as_typed, [name for name in names if not inputs[name]]),
        expressions=expressions,
        invertible=[
            name for name, column in each if inputs[name] and _leads_back(done, name, column)
        ],
        trials=trials,
    )


def _require_single_runs(names: list[str], candidates: Table, done: Table, warn: Warn) -> None:
    if not done.lookup("count") or candidates.lookup("count"):
        return
    if "count" in map(fold, names):
        raise InputError(
            f"`{RESPONSE}` cannot be `count`, which in `{KEY}` says how often a run was made. Give"
            f" it another name, in the spec and in {done.name}."
        )
    if (many := setting_numbers(done, "count", KEY, warn) != 1).any():
        raise InputError(
            f"`{RESPONSE}` needs one row a run, but `count` is {quoted(done, 'count', many)}. Fill"
            " in run_sheet.csv, not design.csv; or rename `count` if it counts something else."
        )


def _response(done: Table, text: str, inputs: list[str] | None, warn: Warn) -> Floats:
    """A column's numbers, or an expression's. They are NaN where there is no result yet."""
    if inputs is None:
        return response_numbers(done, text, RESPONSE, warn)
    by_value = parse_expression(text).names_by_use()[1]
    numbers = {
        done.find(name, RESPONSE): response_numbers(done, name, RESPONSE, warn)
        for name in inputs
        if name in by_value
    }
    numeric = replace(done, frame=done.frame.assign(**numbers), codes={}, numerals={})
    return Evaluator(numeric, RESPONSE, warn).numbers_or_missing(text)


def _leads_back(done: Table, text: str, values: Floats) -> bool:
    """Whether undoing the expression gives the measured column again."""
    if (back := back_transform(text)) is None:
        return False
    measured = response_numbers(done, back.column, RESPONSE, quiet)
    margin = 1e-9 * np.nan_to_num(np.abs(measured)).max()
    return np.allclose(back.apply(values), measured, rtol=1e-6, atol=margin, equal_nan=True)


def _trials(spec: DesignSpec, done: Table, values: Floats, warn: Warn) -> Floats | None:
    """Each run's number of trials. A run without a result needs none."""
    if not isinstance(spec.trials, str):
        return None if spec.trials is None else np.full(len(done), float(spec.trials))
    key = "design.trials"
    trials = response_numbers(done, spec.trials, key, warn)
    if (wrong := ~np.isnan(values).all(axis=1) & ~((trials >= 1) & (trials % 1 == 0))).any():
        raise InputError(
            f"`{key}`: `{spec.trials}` must be a whole number from 1 in each run with a result, but"
            f" is not in {done.place(wrong)}."
        )
    return trials


def _require_possible(
    family: Family, done: Table, name: str, values: Floats, trials: Floats | None
) -> None:
    allowed = family.allows(values)
    wanted = family.allowed_responses
    if trials is not None:
        allowed = (values >= 0) & (values <= trials) & (values % 1 == 0)
        wanted = "a whole number from 0 to `trials`"
    if (wrong := ~allowed & ~np.isnan(values)).any():
        cells = f"{values[wrong][0]:g} in {done.place(wrong)}"
        cells = quoted(done, name, wrong) if done.lookup(name) else cells
        raise InputError(f"`{RESPONSE}`: `{name}` must be {wanted}, but is {cells}.")


def _typed(
    spec: DesignSpec, candidates: Table, done: Table, plain: list[str]
) -> dict[str, list[str]]:
    """The columns to repeat as typed: run numbers, notes, responses in words, and block labels.

    `plain` are the responses that are columns.
    """
    found = {}
    generated = {"fixed", "count", *["block"] * bool(spec.blocks)}
    responses = {done.find(name, RESPONSE): name for name in plain}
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
