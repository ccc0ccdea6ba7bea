"""`optrial verify`: check the hashes of a run's artifacts, and recompute its figures and tables."""

import json
import tempfile
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

from pydantic import TypeAdapter

from optrial.audit.compare import agree, compared
from optrial.audit.ledger import verify_ledger
from optrial.delivery.folder import edited_files
from optrial.delivery.write_results import known_files, write_tables
from optrial.design.core.proof import REJECTED
from optrial.errors import CheckError, InputError, OptrialError, confirm, listing
from optrial.runtime.monitor import Monitor
from optrial.store.artifact import Artifact, Output, file_digest
from optrial.store.migrations import EDITION, corrections_since, current_arguments, edition_of
from optrial.store.runs import DELIVERED, Run, find_run, is_redacted, manifest_of
from optrial.store.store import Store
from optrial.study.spec import SECTIONS
from optrial.tasks.design.proof import replay_in_full, with_proof_set_aside
from optrial.tasks.registry import stage_named
from optrial.tasks.stage import Stage
from optrial.text import slug

CORRECTED = "since been corrected"
EDITED = "been edited"
ERASED = "been erased"


def verify_run(store: Store, run: Run) -> Iterator[str]:
    """Verify a run, and yield a line for each finding. The first failure raises an error.

    Figures that a later release corrected, edited files and erased data are reported, but are not
    failures.
    """
    refuted = any("infeasible" in manifest_of(store, s).get("facts", {}) for s in run.stages)
    refuted &= REJECTED not in (run.error or "")  # then it said that a design may exist
    if run.status not in DELIVERED and not refuted:
        raise InputError(f"Run {run.id} delivered no result, so there is nothing to verify.")
    made = run.artifacts(store)
    if lost := [
        stage["name"] for stage in run.result.get("stages", []) if stage["name"] not in made
    ]:
        raise _broken(f"the result names stage {lost[0]}, of which the run has no artifact")
    yield f"Run {run.id}: the stored results of its {len(made)} stages are unaltered."
    redacted = is_redacted(store, run)
    for name, artifact in made.items():
        if edition_of(artifact) > EDITION:
            raise InputError(f"A later optrial made stage {name} of run {run.id}. Upgrade optrial.")
        if artifact.manifest["stage"] != name:
            raise _broken(f"the artifact of stage {name} was made by {artifact.manifest['stage']}")
        if (stage := stage_named(name)) and stage.recheck and not redacted:
            yield from _recheck(stage, artifact, made, run.result.get(name.split(".")[0], {}))
    if redacted:
        lost = [
            name
            for name in made
            if name != "report" and (stage := stage_named(name)) and stage.recheck
        ]
        yield (
            f"{listing(lost, 12)} can no longer be rechecked, since data that they used have"
            f" {ERASED}."
        )
    yield from verify_ledger(store, run)
    if not refuted:
        yield from _folder_report(store, run, made)
    for member in run.combinations.values():
        yield from verify_run(store, find_run(store, member))


def closing_line(lines: list[str]) -> str:
    """Sum up the lines of `verify_run` in one verdict."""
    exceptions = [
        f"the {things} that have {words}"
        for things, words in (("figures", CORRECTED), ("files", EDITED), ("data", ERASED))
        if any(words in line for line in lines)
    ]
    return f"Verified, apart from {' and '.join(exceptions)}." if exceptions else "Verified."


def _broken(fact: str) -> OptrialError:
    return OptrialError(
        f"The run's stages do not fit together: {fact}. Restore the run's record from a backup."
    )


def _inputs(artifact: Artifact, made: dict[str, Artifact]) -> dict[str, Artifact]:
    """Find among the run's artifacts those from which `artifact` was computed, by their role."""
    by_content = {other.content: other for other in made.values()}
    inputs = {}
    for role, parent in artifact.manifest["inputs"].items():
        if "part" in parent:  # the rest of that artifact may have changed since
            objects = parent["objects"]
            having = by_content.values()
            parts = [
                a.only(*objects) for a in having if a.manifest["objects"].keys() >= set(objects)
            ]
            found = next((part for part in parts if part.part == parent["part"]), None)
        else:
            found = by_content.get(parent["content"])
        if found is None:
            raise _broken(
                f"stage {artifact.manifest['stage']} was made from artifact {parent['key']} (its"
                f" `{role}`), which is not among the run's"
            )
        inputs[role] = found
    return inputs


def _run_again(
    stage: Stage[Any], monitor: Monitor, stored: Artifact, given: dict[str, Any]
) -> Output:
    if callable(stage.recheck):
        return stage.recheck(monitor, stored, **given)
    if "spec" in given:  # the manifest has only some keys, so the section cannot be validated whole
        section = SECTIONS[stage.name.split(".")[0]]
        kinds: dict[str, Any] = {key: section.model_fields[key].annotation for key in given["spec"]}
        values = {
            key: TypeAdapter(kind).validate_python(given["spec"][key])
            for key, kind in kinds.items()
        }
        given = given | {"spec": section.model_construct(**values)}
    return stage.function(monitor, **given)


def _recheck(
    stage: Stage[Any], artifact: Artifact, made: dict[str, Artifact], recorded: dict[str, Any]
) -> Iterator[str]:
    """Recompute one stage, and compare with its artifact and with the run's `recorded` result."""
    if stage.recheck is True and not artifact.manifest["complete"]:
        yield f"{stage.name}: it was interrupted, so it cannot be recomputed."
        return
    arguments = current_arguments(artifact, _inputs(artifact, made))
    monitor = Monitor()
    corrections = corrections_since(artifact)
    stored = artifact.facts.get("result", {})
    due = [c for c in corrections if c.affects(arguments)]
    again = Output()
    outdated: set[str] = set()
    # A run that had a proof and still delivered `feasible` is held only to what it claimed.
    # Today's replay may accept that proof, or find another fault in it.
    if recorded.get("status") == "feasible":
        if stage.recheck is replay_in_full and "nodes" in artifact.facts:
            yield f"{stage.name}: the run rejected its proof, and claims nothing from it."
            return
        if stage.name == "design.test" and "nodes" in arguments["solved"].facts:
            arguments["solved"] = with_proof_set_aside(arguments["solved"])
            outdated.add("scope")  # it quotes the fault
    try:
        again = _run_again(stage, monitor, artifact, arguments)
    except CheckError as error:
        if not (known := [c for c in corrections if any(f in str(error) for f in c.failures)]):
            raise
        due += known
        yield f"{stage.name}: it does not pass the checks of this release."
    figures = again.facts.get("result", {})
    tables = dict(compared(again, artifact, arguments))
    changed = {
        key for key in figures.keys() & stored.keys() if not agree(figures[key], stored[key])
    }
    changed |= {name for name, same in tables.items() if not same}
    due = [c for c in due if not c.only_if_changed or changed.intersection(c.figures)]
    # A figure that today's formula would not give must still be the one that its stage stored.
    outdated |= {figure for correction in due for figure in correction.figures}
    expected = stored | {key: value for key, value in figures.items() if key not in outdated}
    for key in expected.keys() & recorded.keys() - {"checks"}:
        claim = f"{stage.name} gives {key} = {expected[key]}, not {recorded[key]}"
        confirm(agree(expected[key], recorded[key]), claim)
    checked = list(
        figures.get("checks", [key for key in ("estimate", "std_error") if key in figures])
    )
    for name, same in tables.items():
        confirm(
            same or name in outdated, f"the stored `{name}` of {stage.name} differs when recomputed"
        )
        checked += [f"{name} table"] * (name != "table")
    if confirmed := [name for name in checked if name not in outdated]:
        yield f"{stage.name} passed these checks: {', '.join(confirmed)}."
    for correction in due:
        yield (
            f"{stage.name}: its method for {listing(correction.figures)} has {CORRECTED}, because"
            f" {correction.reason}. Run the spec again for the corrected figures."
        )


def _folder_report(store: Store, run: Run, made: dict[str, Artifact]) -> Iterator[str]:
    """Compare the files in the results folder with the store, if it still holds this run."""
    out = (store.root / (run.out or Path("..", "results", slug(run.name)))).resolve()
    holder = None
    with suppress(OSError, ValueError, KeyError, TypeError):
        holder = json.loads((out / "result.json").read_bytes())["run"]
    if holder != run.id:
        yield f"{out} does not hold this run's files, so they were not compared."
        return
    owned = known_files(store, out)
    with tempfile.TemporaryDirectory() as folder:
        write_tables(made, Path(folder))
        owned |= {path.name: [file_digest(path)] for path in Path(folder).iterdir()}
    edited = edited_files(out, owned)
    gone = [name for name in owned if not (out / name).exists()]
    yield from (f"{out / name} has {EDITED} since it was delivered." for name in edited)
    yield from (f"{out / name} is missing." for name in sorted(gone))
    if not edited and not gone:
        yield f"{out}: its {len(owned)} files are as delivered."
