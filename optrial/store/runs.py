"""Run records: what each run was asked, which artifacts it used, and what it found."""

import json
import re
import secrets
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import asdict, dataclass, field
from datetime import UTC, datetime
from typing import Any

from filelock import FileLock, Timeout

from optrial.errors import InputError, OptrialError, listing
from optrial.store.artifact import MANIFEST, Artifact
from optrial.store.store import FORMAT, Store, write_json, writing

DELIVERED = ("completed", "interrupted")
"""The statuses of a run that gave a result."""


@dataclass
class StageRecord:
    """One stage of a run: which artifact it gave, and how long that took."""

    name: str
    key: str
    content: str
    cached: bool
    seconds: float
    pinned: bool = False

    @property
    def status(self) -> str:
        """How the run got this stage's result: `pinned`, `cached` or `computed`."""
        return "pinned" if self.pinned else "cached" if self.cached else "computed"


@dataclass
class Run:
    """The record of one run, which is stored as `runs/ID.json`."""

    id: str
    name: str
    started: str
    spec: dict[str, Any]
    status: str = "running"
    """`running`, then `completed`, `interrupted` or `failed`. A killed run stays `running`."""
    stages: list[StageRecord] = field(default_factory=list)
    result: dict[str, Any] = field(default_factory=dict)
    error: str | None = None
    format: int = FORMAT
    out: str | None = None
    """The results folder, relative to the store."""
    ledger: str | None = None
    """The folder of the ledger that has its assignment, relative to the store."""
    entries: int = 0
    """How many entries that ledger then had."""
    erased: str | None = None
    """The digest of the set of erased people whose data are absent from its artifacts."""

    @property
    def combinations(self) -> dict[str, str]:
        """For a sweep, the run id of each combination that gave a result, by its folder's name."""
        rows = enumerate(self.result.get("sweep", []), 1)
        return {str(number): row["run"] for number, row in rows if row["run"]}

    def artifact(self, store: Store, stage: StageRecord) -> Artifact:
        """Open one stage's artifact. A missing or damaged one raises `OptrialError`."""
        if found := Artifact.intact(store.folder(stage.key, stage.content)):
            return found
        raise OptrialError(
            f"The artifact {stage.key} of stage {stage.name} in run {self.id} is missing or "
            f"damaged. Restore {store.folder(stage.key, stage.content)} from a backup."
        )

    def artifacts(self, store: Store) -> dict[str, Artifact]:
        """Open the artifacts of all stages, by the stage's name."""
        return {stage.name: self.artifact(store, stage) for stage in self.stages}


def save_run(store: Store, run: Run) -> None:
    """Write a run's record to the store."""
    with writing(store.root):
        write_json(store.root / "runs" / f"{run.id}.json", asdict(run))


@contextmanager
def recording(store: Store, name: str, spec: dict[str, Any]) -> Iterator[Run]:
    """Start a new run's record, and save it however the run ends."""
    now = datetime.now(UTC)
    run = Run(
        id=f"{now:%Y%m%d-%H%M%S}-{secrets.token_hex(3)}",
        name=name,
        started=now.isoformat(),
        spec=spec,
    )
    with ExitStack() as stack:
        with store.locked("store"):  # so that no run starts while `gc` is removing things
            stack.enter_context(store.locked(f"run-{run.id}"))
            save_run(store, run)
        try:
            yield run
        except BaseException as error:
            run.status = "failed"
            run.error = str(error) or type(error).__name__
            with suppress(OptrialError):  # a full disk must not hide the first error
                save_run(store, run)
            raise
        save_run(store, run)


def is_alive(store: Store, run: Run) -> bool:
    """Whether a run is in progress, which its process shows by holding a lock."""
    path = store.root / "locks" / f"run-{run.id}.lock"
    if run.status != "running" or not path.exists():
        return False
    try:
        with FileLock(path, blocking=False):
            return False
    except Timeout:
        return True


def require_none_alive(store: Store) -> None:
    """Raise if any run is in progress. Hold the store's lock, so that none can start."""
    if busy := [run.id for run in all_runs(store) if is_alive(store, run)]:
        raise OptrialError(f"Run {busy[0]} is in progress. Try again when it has ended.")


def _read(store: Store, run_id: str) -> Run:
    path = store.root / "runs" / f"{run_id}.json"
    try:
        data = json.loads(path.read_bytes())
        return Run(**data | {"stages": [StageRecord(**stage) for stage in data["stages"]]})
    except (ValueError, KeyError, TypeError):
        raise OptrialError(f"The run record {path} is damaged. Restore it, or delete it.") from None


def all_runs(store: Store) -> list[Run]:
    """Read all run records, oldest first."""
    runs = [_read(store, path.stem) for path in (store.root / "runs").glob("[0-9]*.json")]
    return sorted(runs, key=lambda run: run.started)


def find_run(store: Store, wanted: str) -> Run:
    """Find a run by its id, by any unique part of that, or as `latest`."""
    if wanted == "latest":
        ids = [run.id for run in all_runs(store)[-1:]]
    else:
        ids = [
            path.stem for path in (store.root / "runs").glob("[0-9]*.json") if wanted in path.stem
        ]
    if len(ids) != 1 or not re.fullmatch(r"[\w-]+", wanted):
        found = f"It could be {listing(sorted(ids))}." if ids else "`optrial runs` lists them."
        raise InputError(f"{wanted!r} does not name one run in the store {store.root}. {found}")
    return _read(store, ids[0])


def pin(store: Store, run: Run) -> None:
    """Mark a run as pinned, so that `gc` keeps it."""
    with writing(store.root):
        (store.root / "pins" / run.id).touch()


def is_pinned(store: Store, run: Run) -> bool:
    """Whether some spec has pinned this run."""
    return (store.root / "pins" / run.id).exists()


def assignments(store: Store, name: str) -> list[Run]:
    """List the runs of this name that gave an assignment, oldest first."""
    runs = [run for run in all_runs(store) if run.name == name and run.status in DELIVERED]
    return [run for run in runs if "assign" in run.result]


def real_assignments(store: Store, name: str) -> list[Run]:
    """List `assignments`, without what-ifs and runs that only repeated a pinned one."""
    runs = [run for run in assignments(store, name) if not run.result.get("what_if")]
    return [run for run in runs if not run.spec.get("pin", {}).get("assign")]


def manifest_of(store: Store, stage: StageRecord) -> dict[str, Any]:
    """Read a stage's manifest without checking its hashes. It is empty if it cannot be read."""
    try:
        return dict(json.loads((store.folder(stage.key, stage.content) / MANIFEST).read_bytes()))
    except (OSError, ValueError):
        return {}


def input_names(store: Store, run: Run, stage: StageRecord) -> list[str]:
    """Name what a stage was computed from: other stages of the run, and any file that it read.

    An input that is not among the run's stages is named by its key.
    """
    if not (manifest := manifest_of(store, stage)):
        return ["(missing)"]
    names = {other.key: other.name for other in run.stages}
    parents = manifest.get("inputs", {}).values()
    inputs = [names.get(parent["key"], parent["key"]) for parent in parents]
    if file := manifest.get("parameters", {}).get("file"):
        # Some releases stored a file without rows with no notes.
        name = manifest["notes"].get("name") or manifest["parameters"]["name"]
        inputs.append(f"{name} (sha256 {file['sha256'][:12]})")
    return list(dict.fromkeys(inputs))


def recent_runs(store: Store) -> Iterator[Run]:
    """Yield the last hundred runs, oldest first. A damaged record is skipped."""
    for path in sorted((store.root / "runs").glob("[0-9]*.json"))[-100:]:
        with suppress(OptrialError, OSError):
            yield _read(store, path.stem)


def is_redacted(store: Store, run: Run) -> bool:
    """Whether an erasure removed data from a run's artifacts, so that they cannot be reused."""
    return any(manifest_of(store, stage).get("redacted") for stage in run.stages)
