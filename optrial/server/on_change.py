"""Starting a run of each `on_change` spec whose inputs differ from those of its last such run."""

import json
import threading
import time
from contextlib import suppress
from dataclasses import asdict, dataclass
from uuid import UUID

from prefect.client.orchestration import PrefectClient
from prefect.exceptions import ObjectNotFound

from optrial.errors import OptrialError, UnreachableError
from optrial.flows.served import ON_CHANGE_TAG
from optrial.server.deployments import Deployments
from optrial.server.watch import Watch
from optrial.store.store import write_json
from optrial.tasks.session import to_stderr

_FIRST_RETRY_SECONDS = 10.0
_LONGEST_RETRY_SECONDS = 3600.0


@dataclass
class _Started:
    """The last run that a change started. It is stored, so a restart neither repeats nor misses."""

    state: str
    flow_run: str
    at: float
    attempts: int = 1


class _Watcher:
    """Runs a watch's looks in a thread, so that a slow database holds up no other spec."""

    def __init__(self, watch: Watch) -> None:
        self.watch = watch
        self.thread: threading.Thread | None = None
        self.complaint: str | None = None

    def settled(self) -> str | None:
        """Return the inputs' settled state, and start another look if one is due."""
        state = self.watch.settled
        busy = self.thread is not None and self.thread.is_alive()
        if not busy and time.monotonic() >= self.watch.next_look:
            self.thread = threading.Thread(target=self._look, daemon=True)
            self.thread.start()
        return state

    def _look(self) -> None:
        complaint = None
        try:
            self.watch.look()
        except (OptrialError, OSError) as error:
            complaint = str(error)
        if complaint and complaint != self.complaint:
            to_stderr(f"warning: {self.watch.spec.source} waits for its inputs. {complaint}")
        self.complaint = complaint


class ChangeTrigger:
    """Watches the served folder's `on_change` specs, and starts their runs."""

    def __init__(self, client: PrefectClient, deployments: Deployments) -> None:
        self.client = client
        self.deployments = deployments
        self.path = deployments.store.root / "watched.json"
        self.watchers: dict[str, _Watcher] = {}
        self.started: dict[str, _Started] = {}
        with suppress(OSError, ValueError, TypeError):
            stored = json.loads(self.path.read_bytes())
            self.started = {name: _Started(**fields) for name, fields in stored.items()}

    async def start_changed(self) -> None:
        """Start a run for each spec that needs one."""
        self._follow_specs()
        ids = {name.partition("@")[0]: key for key, name in self.deployments.ids.items()}
        for name, watcher in self.watchers.items():
            state = watcher.settled()
            if state and name in ids and await self._is_due(self.started.get(name), state):
                await self._start(name, ids[name], state)

    def _follow_specs(self) -> None:
        folder = self.deployments.folder
        known = self.watchers
        self.watchers = {}
        for name, spec in folder.specs.items():
            if spec.study.schedule and spec.study.schedule.on_change:
                same = name in known and known[name].watch.spec == spec
                self.watchers[name] = known[name] if same else _Watcher(Watch(spec, folder.path))

    async def _is_due(self, last: _Started | None, state: str) -> bool:
        """A change waits for the last run to end. A run that met an outage or died is repeated."""
        if last is None:
            return True
        ending = None
        with suppress(ObjectNotFound):
            ending = (await self.client.read_flow_run(UUID(last.flow_run))).state
        if ending is None or not ending.is_final() or state != last.state:
            return state != last.state and (ending is None or ending.is_final())
        outage = ending.is_failed() and UnreachableError.PHRASE in (ending.message or "")
        pause = min(
            _FIRST_RETRY_SECONDS * 2.0 ** min(last.attempts - 1, 20), _LONGEST_RETRY_SECONDS
        )
        return (outage or ending.is_crashed()) and time.time() > last.at + pause

    async def _start(self, name: str, deployment: UUID, state: str) -> None:
        if (await self.client.read_deployment(deployment)).paused:
            return
        flow_run = await self.client.create_flow_run_from_deployment(
            deployment, tags=[ON_CHANGE_TAG]
        )
        last = self.started.get(name)
        attempts = last.attempts + 1 if last and last.state == state else 1
        self.started[name] = _Started(state, str(flow_run.id), time.time(), attempts)
        write_json(self.path, {name: asdict(each) for name, each in self.started.items()})
