"""The failures that users are meant to see, each with its exit status; and warnings."""

import re
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from difflib import get_close_matches

Warn = Callable[[str], None]
"""A function that passes a warning on to the user."""

ADDRESS = re.compile(r"[A-Za-z][\w+.:-]*://\S*")
"""A URL. No message repeats one that a user gave, since it may hold a password."""

_LESS_MEMORY = "Use fewer candidates, units, terms or draws, or a machine with more memory."


class OptrialError(Exception):
    """A failure with a message for the user."""

    exit_status = 1


class InputError(OptrialError, ValueError):
    """The spec, a table or an argument is wrong. The message says how to correct it."""

    exit_status = 2


class LostUnitsError(InputError):
    """The table of a rolling trial lacks units that were assigned."""


class UnreachableError(OptrialError):
    """A database or an object store did not answer in time. A later run may succeed."""

    PHRASE = "could not be reached"
    """In every such message, which is all that Prefect keeps of a failure."""


class NoSolutionError(OptrialError):
    """The search ended without a solution. One may still exist."""

    exit_status = 3


class InfeasibleError(NoSolutionError):
    """It is proven that no solution exists."""


class CheckError(OptrialError):
    """An independent recomputation contradicts a solver's result. `cause` says how."""

    cause = ""


class OutOfMemoryError(OptrialError, MemoryError):
    """The problem needs more memory than is free."""

    def __init__(self, message: str = "") -> None:
        super().__init__(message or f"Out of memory. {_LESS_MEMORY}")


@contextmanager
def within_memory(doing: str) -> Iterator[None]:
    """Turn a failed allocation into a clear error. `doing` completes "Out of memory ..."."""
    try:
        yield
    except OutOfMemoryError:
        raise
    except MemoryError as error:
        detail = f" ({str(error).rstrip('.')})" if str(error) else ""
        raise OutOfMemoryError(f"Out of memory {doing}{detail}. {_LESS_MEMORY}") from None


def confirm(holds: object, claim: str) -> None:
    """Fail the run unless a recomputed claim holds."""
    if not holds:
        error = CheckError(f"The recheck failed, so no result is delivered: {claim}.")
        error.cause = claim
        raise error


def without_addresses(text: str) -> str:
    """Replace each URL in a text that is to be shown."""
    return ADDRESS.sub("(an address)", text)


def counted(count: int, noun: str) -> str:
    """A count with its noun, as in "1 run" or "1,200 runs"."""
    return f"{count:,} {noun}{'s' * (count != 1)}"


def listing(items: Iterable[object], most: int = 6) -> str:
    """Join the first few items for a message, and count the rest."""
    texts = [str(item) for item in items]
    rest = f" and {len(texts) - most:,} more" if len(texts) > most else ""
    return ", ".join(texts[:most]) + rest


def suggestion(word: str, known: Iterable[str]) -> str:
    """Return a sentence that suggests the closest known words, or else lists them all."""
    choices = {choice.casefold(): choice for choice in known}
    near = get_close_matches(word.casefold(), choices, n=3)
    if near:
        return f"Did you mean {' or '.join(repr(choices[match]) for match in near)}?"
    return f"The choices are {listing(choices.values(), 30)}." if choices else ""


def quiet(warning: str) -> None:
    """Drops a warning of a trial calculation, or one that was already given."""
