"""`optrial verify`: rehash a run's artifacts and recheck its claims, without solving."""

import math
from collections.abc import Iterator
from typing import Any

from optrial.errors import InputError, confirm
from optrial.runtime.monitor import Monitor
from optrial.store.runs import DELIVERED, Run, find_run
from optrial.store.store import Store
from optrial.tasks.assign.test import test as assign_test
from optrial.tasks.design.test import test as design_test
from optrial.tasks.variance.estimate import estimate
from optrial.tasks.variance.test import test as variance_test

_RECHECKS = {stage.name: stage for stage in (design_test, assign_test, variance_test, estimate)}


def verify_run(store: Store, run: Run) -> Iterator[str]:
    """Yields a line for each thing confirmed, and raises at the first that is not."""
    if run.status not in DELIVERED:
        raise InputError(f"Run {run.id} delivered no result, so there is nothing to verify.")
    made = run.artifacts(store)
    yield f"{run.id}: the hashes of {len(made)} artifacts match."
    by_content = {artifact.content: artifact for artifact in made.values()}
    for name in (name for name in made if name in _RECHECKS):
        manifest = made[name].manifest
        inputs = {
            role: by_content[parent["content"]] for role, parent in manifest["inputs"].items()
        }
        again = (
            _RECHECKS[name].function(Monitor(), **inputs, **manifest["parameters"]).facts["result"]
        )
        recorded = run.result[name.split(".")[0]]
        for key in again.keys() & recorded.keys() - {"checks"}:
            confirm(
                _agree(again[key], recorded[key]),
                f"{name} gives {key} = {again[key]}, not {recorded[key]}",
            )
        yield f"{name}: {', '.join(again.get('checks', ['estimate', 'standard error']))}."
    for row in run.result.get("sweep", []):
        if row["run"]:
            yield from verify_run(store, find_run(store, row["run"]))


def _agree(found: Any, recorded: Any) -> bool:
    if isinstance(found, dict) and isinstance(recorded, dict):
        return all(_agree(found[key], recorded[key]) for key in found.keys() & recorded.keys())
    if isinstance(found, list) and isinstance(recorded, list):
        return len(found) == len(recorded) and all(map(_agree, found, recorded))
    if isinstance(found, float) and isinstance(recorded, float):
        return math.isclose(found, recorded, rel_tol=1e-6, abs_tol=1e-9)
    return bool(found == recorded)
