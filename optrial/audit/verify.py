"""`optrial verify`: rehash a run's artifacts and recheck its claims, without solving."""

import math
from collections.abc import Iterator
from typing import Any

from optrial.errors import CheckError, InputError, OptrialError, confirm, listing
from optrial.runtime.monitor import Monitor
from optrial.store.artifact import Artifact
from optrial.store.migrations import EDITION, corrections_since, current_arguments, edition_of
from optrial.store.runs import DELIVERED, Run, find_run
from optrial.store.store import Store
from optrial.tasks.registry import stage_named
from optrial.tasks.stage import Stage

CORRECTED = "since been corrected"


def verify_run(store: Store, run: Run) -> Iterator[str]:
    """Yields a line for each thing confirmed or since corrected, and raises at the first fault."""
    if run.status not in DELIVERED:
        raise InputError(f"Run {run.id} delivered no result, so there is nothing to verify.")
    made = run.artifacts(store)
    yield f"{run.id}: the hashes of {len(made)} artifacts match."
    for name, artifact in made.items():
        if edition_of(artifact) > EDITION:
            raise InputError(f"A later optrial made stage {name} of run {run.id}. Upgrade optrial.")
        if (stage := stage_named(name)) and stage.recheck:
            yield from _recheck(stage, artifact, made, run.result[name.split(".")[0]])
    for row in run.result.get("sweep", []):
        if row["run"]:
            yield from verify_run(store, find_run(store, row["run"]))


def _inputs(artifact: Artifact, made: dict[str, Artifact]) -> dict[str, Artifact]:
    by_content, inputs = {other.content: other for other in made.values()}, {}
    for role, parent in artifact.manifest["inputs"].items():
        if parent["content"] not in by_content:
            raise OptrialError(
                f"The lineage is broken: stage {artifact.manifest['stage']} was made from artifact"
                f" {parent['key']} (its `{role}`), which is not among the run's. Restore the run's"
                " record from a backup."
            )
        inputs[role] = by_content[parent["content"]]
    return inputs


def _recheck(
    stage: Stage[Any], artifact: Artifact, made: dict[str, Artifact], recorded: dict[str, Any]
) -> Iterator[str]:
    arguments = current_arguments(artifact, _inputs(artifact, made))
    corrections, stored = corrections_since(artifact), artifact.facts["result"]
    due, again = [c for c in corrections if c.affects(arguments)], None
    try:
        again = stage.function(Monitor(), **arguments).facts["result"]
    except CheckError as error:
        if not (known := [c for c in corrections if any(f in str(error) for f in c.failures)]):
            raise
        due += known
    # A figure that today's formula would not give must still be the one that its stage stored.
    outdated = {figure for correction in due for figure in correction.figures}
    expected = stored | {k: v for k, v in (again or {}).items() if k not in outdated}
    for key in expected.keys() & recorded.keys() - {"checks"}:
        claim = f"{stage.name} gives {key} = {expected[key]}, not {recorded[key]}"
        confirm(_agree(expected[key], recorded[key]), claim)
    if again is None:
        yield f"{stage.name}: today's recheck does not accept it."
    else:
        usual = ["estimate"] if outdated else ["estimate", "standard error"]
        yield f"{stage.name}: {', '.join(again.get('checks', usual))}."
    for correction in due:
        yield (
            f"{stage.name}: how it finds {listing(correction.figures)} has {CORRECTED}, because"
            f" {correction.reason}. Run the spec again for the right figures."
        )


def _agree(found: Any, recorded: Any) -> bool:
    if isinstance(found, dict) and isinstance(recorded, dict):
        return all(_agree(found[key], recorded[key]) for key in found.keys() & recorded.keys())
    if isinstance(found, list) and isinstance(recorded, list):
        return len(found) == len(recorded) and all(map(_agree, found, recorded))
    if isinstance(found, float) and isinstance(recorded, float):
        return math.isclose(found, recorded, rel_tol=1e-6, abs_tol=1e-9)
    return bool(found == recorded)
