"""CSV files for people."""

from pathlib import Path

import pandas as pd

_RUNNABLE = r"^('*[=+@\t\r-])"


def write_csv(frame: pd.DataFrame, path: Path) -> None:
    """Text that a spreadsheet would run as a formula gets an apostrophe, which the reader
    removes."""
    safe = frame.copy()
    for name in safe.select_dtypes(["str", "object"]):
        safe[name] = safe[name].astype("str").str.replace(_RUNNABLE, r"'\1", regex=True)
    safe.columns = safe.columns.astype("str").str.replace(_RUNNABLE, r"'\1", regex=True)
    text = safe.to_csv(index=False, lineterminator="\n")
    # Without the byte-order mark, Excel takes UTF-8 for a legacy code page.
    path.write_text(text, encoding="utf-8" if text.isascii() else "utf-8-sig", newline="")
