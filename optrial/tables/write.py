"""Writing CSV files that are safe to open in a spreadsheet."""

from pathlib import Path

import pandas as pd

_RUNNABLE = r"^('*[=+@\t\r-])"


def csv_text(frame: pd.DataFrame) -> str:
    """Format a table as CSV, with an apostrophe before text that would run as a formula."""
    safe = frame.copy()
    for name in safe.select_dtypes(["str", "object"]):
        safe[name] = safe[name].astype("str").str.replace(_RUNNABLE, r"'\1", regex=True)
    safe.columns = safe.columns.astype("str").str.replace(_RUNNABLE, r"'\1", regex=True)
    return str(safe.to_csv(index=False, lineterminator="\n"))


def unguarded(cells: pd.Series) -> pd.Series:
    """Remove the apostrophes that `csv_text` added."""
    return cells.str.replace(f"^'{_RUNNABLE[1:]}", r"\1", regex=True)


def write_csv(frame: pd.DataFrame, path: Path) -> None:
    """Write a table as a CSV file that Excel opens correctly."""
    text = csv_text(frame)
    # Without the byte-order mark, Excel takes UTF-8 for a legacy code page.
    path.write_text(text, encoding="utf-8" if text.isascii() else "utf-8-sig", newline="")
