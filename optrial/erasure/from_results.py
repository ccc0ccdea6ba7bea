"""Erasing people from the files that runs wrote in a results folder."""

import json
import shutil
import tempfile
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

from optrial.delivery.folder import OWNED, PAGES, edited_files
from optrial.delivery.write_results import known_files
from optrial.erasure.redaction import AGGREGATES, Redaction, redacted_result
from optrial.ledger.consistency import Delivered
from optrial.store.artifact import file_digest
from optrial.store.parquet import read_frame, write_frame
from optrial.store.store import Store, write_json, writing
from optrial.study.page import render_page
from optrial.tables.pseudonyms import pseudonymised
from optrial.tables.write import write_csv


def folders_below(out: Path) -> Iterator[Path]:
    """Yield each folder at or below `out` in which a run wrote, as what-ifs and sweeps do."""
    yield from (path.parent for path in sorted(out.rglob(OWNED)))


def erase_from_folder(
    store: Store, out: Path, redaction: Redaction, digest: str | None
) -> list[Path]:
    """Erase people from the files that optrial wrote, and return the other files, untouched.

    Each file is listed under both its hashes while it is replaced, so this can be repeated.
    """
    with writing(out):
        for stale in out.glob(".draft-*"):
            shutil.rmtree(stale)
        owned = known_files(store, out)
        edited = edited_files(out, owned)
        ours = [name for name in owned if (out / name).is_file() and name not in edited]
        if "units.parquet" in ours and (delivered := Delivered.in_folder(out)):
            # The ledger may be an old backup, and this folder the last record of some arms.
            assigned = pseudonymised(delivered.arms().index.to_series(), redaction.people)
            redaction = replace(redaction, enrolled=redaction.enrolled | set(assigned))
        with tempfile.TemporaryDirectory(prefix=".draft-", dir=out) as name:
            draft = Path(name)
            _write_redacted(out, ours, redaction, digest, draft)
            new = {path.name: [file_digest(path)] for path in draft.iterdir()}
            write_json(
                out / OWNED, {name: [*old, *new.get(name, ())] for name, old in owned.items()}
            )
            for file in sorted(
                ours, key=lambda file: (file == "result.json", file.endswith(".parquet"))
            ):
                if file in new:
                    (draft / file).replace(out / file)
                else:
                    (out / file).unlink()
        kept = {name: old for name, old in owned.items() if name in edited or (out / name).is_dir()}
        write_json(out / OWNED, kept | new)
    return sorted(path for path in out.glob("[!.]*") if path.is_file() and path.name not in new)


def _write_redacted(
    out: Path, names: list[str], redaction: Redaction, digest: str | None, draft: Path
) -> None:
    for name in names:
        stem = Path(name).stem
        if stem in AGGREGATES and stem not in ("sweep", "effects"):
            shutil.copyfile(out / name, draft / name)
        elif name not in PAGES and f"{stem}.parquet" in names and redaction.may_keep(stem):
            table = redaction.table(stem, read_frame(out / f"{stem}.parquet"))
            if table is not None:
                write_frame(table, twin := draft / f"{stem}.parquet")
                if name.endswith(".csv"):
                    write_csv(read_frame(twin), draft / name)
    if "result.json" in names:
        result = redacted_result(json.loads((out / "result.json").read_bytes()))
        if "ledger" in result.get("assign", {}):
            result["assign"]["ledger"]["erased"] = digest
        write_json(draft / "result.json", result)
        if "report.html" in names:
            (draft / "report.html").write_text(render_page(result, {}, [], []), encoding="utf-8")
