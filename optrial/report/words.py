"""What the parts' sentences share."""

import math
from collections.abc import Iterable, Mapping
from typing import Any

Result = Mapping[str, Any]


def at_least(share: float) -> str:
    """Rounded down, because it is a guarantee."""
    return f"{math.floor(share * 1e4 + 1e-9) / 100:.2f}%"


def columns(rows: Iterable[Iterable[object]]) -> str:
    cells = [[str(cell) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in cells)
