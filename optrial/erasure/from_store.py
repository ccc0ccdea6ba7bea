"""Erasing people from the runs of a store.

The runs keep their answers and other people's rows. Anything computed person by person from the
erased cells is removed.
"""

import html
import shutil
from collections.abc import Collection, Iterator
from dataclasses import replace
from pathlib import Path

import pandas as pd

from optrial.erasure.redaction import (
    FAILURE,
    NOTICE,
    Redaction,
    redacted_result,
    without_empty_effects,
)
from optrial.errors import OptrialError
from optrial.ledger.records import Ledger
from optrial.store.artifact import Artifact, Output, digest_of
from optrial.store.collect import remove_unused
from optrial.store.runs import DELIVERED, Run, StageRecord, all_runs, save_run
from optrial.store.store import Store
from optrial.study.load import is_combination_of


def runs_of(store: Store, names: Collection[str]) -> list[Run]:
    """List the runs that have any of a study's names, with the combinations of its sweeps."""
    runs = all_runs(store)
    sweeps = [run for run in runs if run.name in names and run.spec.get("sweep")]
    members = {member for run in sweeps for member in run.combinations.values()}
    # A sweep's record has no id for a combination that failed, so that is known by its name.
    members |= {
        run.id
        for run in runs
        if run.status == "failed" and is_combination_of(run.name, (s.name for s in sweeps))
    }
    return [run for run in runs if run.name in names or run.id in members]


def erase_from_store(
    store: Store, names: Collection[str], redaction: Redaction, digest: str | None
) -> tuple[list[Run], set[str]]:
    """Erase people from a study's runs. Hold the store's lock, with no run in progress.

    `digest` identifies the set of erased people, and a run that already has it is skipped. Returns
    the study's runs, and the names of other studies that shared an artifact with them.
    """
    study_runs = runs_of(store, names)
    due = [run for run in study_runs if run.erased != digest]
    tainted = {(stage.key, stage.content) for run in due for stage in run.stages}
    sharing = [
        run
        for run in all_runs(store)
        if run not in study_runs
        and any((stage.key, stage.content) in tainted for stage in run.stages)
    ]
    replacements: dict[tuple[str, str], Artifact | None] = {}
    # The others first: once the study's own records are rewritten, nothing shows what they shared.
    for run in [*sharing, *due]:
        stages = []
        # A run that was refused may have read someone under a mistyped id, so it keeps nothing.
        refused = run.status not in DELIVERED and run.id in {each.id for each in due}
        for stage in [] if refused else run.stages:
            if (stage.key, stage.content) not in tainted:
                stages.append(stage)
                continue
            if (stage.key, stage.content) not in replacements:
                replacements[stage.key, stage.content] = _redacted(store, stage, redaction)
            if new := replacements[stage.key, stage.content]:
                stages.append(replace(stage, key=new.key, content=new.content))
        run.stages = stages
        if run.id in {each.id for each in due}:
            run.error = run.error and FAILURE
            run.result = run.result and redacted_result(run.result)
            run.erased = digest
        save_run(store, run)
    remove_unused(store)
    return study_runs, {run.name for run in sharing}


def _redacted(store: Store, stage: StageRecord, redaction: Redaction) -> Artifact | None:
    """Store a redacted copy of an artifact, outside the cache. None if the original is damaged."""
    old = Artifact.intact(store.folder(stage.key, stage.content))
    if old is None:
        return None
    tables = dict(_kept_tables(old, redaction))
    if stage.name == "report":
        tables = {
            "sections": pd.DataFrame(
                {"html": [f"<section><p>{html.escape(NOTICE)}</p></section>"]}
            ),
            "figures": pd.DataFrame(columns=["title", "url"], dtype="str"),
        } | tables
    facts = {name: fact for name, fact in old.facts.items() if name in ("result", "picked")}
    if "result" in facts:
        facts["result"] = without_empty_effects(facts["result"])
    output = Output(
        facts=facts,
        tables=dict(tables),
        exports=[name for name in old.manifest["exports"] if Path(name).stem in tables],
        notes={name: old.notes[name] for name in ("name", "reading") if name in old.notes},
    )
    header = {name: old.manifest[name] for name in _DESCRIPTIVE if name in old.manifest}
    key = digest_of([old.key, old.content, [person.mark for person in redaction.people]])[:20]
    with store.locked(key):
        return store.add(key, output, header | {"warnings": [], "redacted": True}, complete=False)


_DESCRIPTIVE = (
    *("stage", "edition", "code", "parameters", "inputs", "versions"),
    *("created", "seconds", "solving_seconds", "hurried"),
)


def _kept_tables(old: Artifact, redaction: Redaction) -> Iterator[tuple[str, pd.DataFrame]]:
    names = [Path(file).stem for file in old.manifest["files"] if ".arrays." not in file]
    for name in filter(redaction.may_keep, names):
        if (table := redaction.table(name, old.table(name))) is not None:
            yield name, table


def remove_copies(store: Store, first: str, keep: Path) -> None:
    """Remove the store's copies of a ledger under its former names, known by its `first` digest."""
    for folder in store.root.glob("ledgers/*/"):
        try:
            stale = folder != keep and first in [r["digest"] for _, r in Ledger(folder).records()]
        except OptrialError:
            stale = False
        if stale:
            shutil.rmtree(folder)
