"""Fast tests and edits of whole columns of text, which work on Arrow's bytes where they can."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from optrial.numerics.linalg import Bools, Ints

VISIBLE_ASCII = bytes(range(ord("!"), ord("~") + 1))
_SAMPLE = 2_000


class Chunk(NamedTuple):
    """Cells as Arrow keeps them: their UTF-8 end to end, cut at `offsets`.

    A missing cell may still hold the bytes that it once had.
    """

    content: NDArray[np.uint8]
    offsets: Ints
    present: Bools

    def first_bytes(self) -> NDArray[np.uint8]:
        """Return each cell's first byte, which is arbitrary for an empty cell."""
        if not len(self.content):
            return np.zeros(len(self.present), dtype=np.uint8)
        return self.content.take(self.offsets[:-1], mode="clip")

    def all_digits(self) -> Bools:
        """Mark the cells that consist of digits."""
        if not (self.content - ord("0") > 9).any():  # bytes below "0" wrap around
            return (self.offsets[1:] > self.offsets[:-1]) & self.present
        return _bools(pc.ascii_is_decimal(self.array()))

    def array(self) -> pa.Array:
        """Return the cells as an Arrow array, without copying their text."""
        parts = np.packbits(self.present, bitorder="little"), self.offsets, self.content
        buffers = [pa.py_buffer(part) for part in parts]
        return pa.Array.from_buffers(pa.large_string(), len(self.present), buffers)


def as_arrow(cells: pd.Series) -> pa.ChunkedArray:
    """Return a column of text as an Arrow array."""
    array = pa.array(cells.array, pa.large_string())
    return array if isinstance(array, pa.ChunkedArray) else pa.chunked_array([array])


def _series(array: pa.Array | pa.ChunkedArray, like: pd.Series) -> pd.Series:
    return pd.Series(array, like.index, "str", like.name)


def _bools(answers: pa.Array | pa.ChunkedArray) -> Bools:
    return np.array(answers.fill_null(False) if answers.null_count else answers, dtype=bool)


def chunks(cells: pd.Series) -> Iterator[Chunk]:
    """Yield a column's chunks. There is at least one, so results can always be concatenated."""
    if not len(cells):
        yield Chunk(np.zeros(0, np.uint8), np.zeros(1, np.int64), np.zeros(0, bool))
    for array in filter(len, as_arrow(cells).chunks):
        _, cuts, data = array.buffers()
        offsets = np.frombuffer(cuts, np.int64, len(array) + 1, 8 * array.offset)
        yield Chunk(
            np.frombuffer(data or b"", np.uint8)[offsets[0] : offsets[-1]],
            offsets - offsets[0] if offsets[0] else offsets,
            np.asarray(array.is_valid()) if array.null_count else np.ones(len(array), bool),
        )


def may_contain(cells: pd.Series, characters: str) -> bool:
    """Whether any cell may have one of the characters. False is certain, but True is not."""
    contents = (chunk.content.tobytes() for chunk in chunks(cells))
    return any(one.encode() in content for content in contents for one in characters)


def surely_only(cells: pd.Series, alphabet: bytes) -> bool:
    """Whether all cells use only this ASCII alphabet. True is certain, but False is not."""
    return not any(chunk.content.tobytes().translate(None, alphabet) for chunk in chunks(cells))


def byte_lengths(cells: pd.Series) -> Ints:
    """Return each cell's length in bytes, which is 0 if it is missing."""
    lengths = np.concatenate([np.diff(chunk.offsets) for chunk in chunks(cells)])
    return lengths * cells.notna().to_numpy() if cells.hasnans else lengths


def starting_with(cells: pd.Series, alphabet: bytes) -> Bools:
    """Mark the cells whose first byte is one of these."""
    table = np.bincount(np.frombuffer(alphabet, np.uint8), minlength=256).astype(bool).tobytes()
    return np.concatenate(
        [
            np.frombuffer(chunk.first_bytes().tobytes().translate(table), bool)
            & (chunk.offsets[1:] > chunk.offsets[:-1])
            & chunk.present
            for chunk in chunks(cells)
        ]
    )


def all_digits(cells: pd.Series) -> Bools:
    """Mark the cells that consist of digits."""
    return np.concatenate([chunk.all_digits() for chunk in chunks(cells)])


def matching(cells: pd.Series, pattern: str, among: Bools | None = None) -> Bools:
    """Mark the cells that match a regular expression in full, testing only those in `among`."""
    array = as_arrow(cells)
    if among is None or among.all():
        return _matching(array, pattern)
    found = np.zeros(len(cells), dtype=bool)
    if among.any():
        found[among] = _matching(array.filter(among), pattern)
    return found


def _matching(array: pa.ChunkedArray, pattern: str) -> Bools:
    whole = f"^(?:{pattern})$"
    if not _repetitive(array):
        return _bools(pc.match_substring_regex(array, whole))
    coded = array.combine_chunks().dictionary_encode()
    return _bools(pc.match_substring_regex(coded.dictionary, whole).take(coded.indices))


def _repetitive(array: pa.ChunkedArray) -> bool:
    """Whether to work on the distinct cells. This decides the speed, and never the result."""
    return len(array) > _SAMPLE and 2 * len(array[:_SAMPLE].unique()) < _SAMPLE


def rewritten(cells: pd.Series, chosen: Bools, change: Callable[[str], str]) -> pd.Series:
    """Apply `change` to the `chosen` cells, calling it once for each distinct one."""
    if not chosen.any():
        return cells
    codes, distinct = pd.factorize(cells[chosen])
    before = distinct.tolist()
    after = list(map(change, before))
    if after == before:
        return cells
    return replaced(cells, chosen, pd.Series(after, dtype="str").take(codes))


def replaced(cells: pd.Series, chosen: Bools, new: pd.Series) -> pd.Series:
    """Replace the `chosen` cells by those of `new`, in order."""
    array = pc.replace_with_mask(
        as_arrow(cells).combine_chunks(), pa.array(chosen), as_arrow(new).combine_chunks()
    )
    return _series(array, cells)


def only(cells: pd.Series, kept: Bools) -> pd.Series:
    """Make all but the `kept` cells missing, without copying the text."""
    if kept.all():
        return cells
    arrays = []
    start = 0
    for chunk in chunks(cells):
        stop = start + len(chunk.present)
        arrays.append(chunk._replace(present=chunk.present & kept[start:stop]).array())
        start = stop
    return _series(pa.chunked_array(arrays), cells)


def commas_as_points(cells: pd.Series) -> pd.Series:
    """Replace every comma by a point."""
    table = bytes.maketrans(b",", b".")
    arrays = []
    for chunk in chunks(cells):
        content = np.frombuffer(chunk.content.tobytes().translate(table), np.uint8)
        arrays.append(chunk._replace(content=content).array())
    return _series(pa.chunked_array(arrays), cells)
