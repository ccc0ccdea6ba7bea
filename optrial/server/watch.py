"""Noticing that a spec's inputs have changed and settled."""

import hashlib
import time
from collections.abc import Callable
from pathlib import Path

from optrial.connections.retry import Retries
from optrial.connections.sources import Sources
from optrial.store.artifact import digest_of
from optrial.study.load import Spec

SETTLE_SECONDS = 5.0
_SECONDS_BETWEEN_LOOKS = {"connection": 60.0, "files": 2.0}


class Watch:
    """Looks at the inputs of one spec from time to time.

    A file is read only when its size or time has changed. It counts by its content, so saving it
    again unchanged starts no run.
    """

    def __init__(self, spec: Spec, root: Path, clock: Callable[[], float] = time.monotonic) -> None:
        assert spec.study.schedule is not None
        self.spec = spec
        self.root = root
        self.clock = clock
        remote = any(source.connection for source in spec.study.sources.values())
        usual = _SECONDS_BETWEEN_LOOKS["connection" if remote else "files"]
        self.interval = spec.study.schedule.interval or usual
        self.settled: str | None = None
        """A hash of the spec and its inputs, if they have stayed the same for long enough."""
        self.next_look = clock()
        self._seen: str | None = None
        self._seen_since = clock()
        self._digests: dict[str, tuple[object, str]] = {}

    def look(self) -> None:
        """Read the inputs' state, and plan the next look. An input that cannot be read raises."""
        try:
            state = self._state()
        except BaseException:
            self.settled = self._seen = None
            self.next_look = self.clock() + self.interval
            raise
        now = self.clock()
        if state != self._seen:
            self._seen = state
            self._seen_since = now
        self.settled = state if now - self._seen_since >= SETTLE_SECONDS else None
        wait = self.interval if self.settled else min(self.interval, SETTLE_SECONDS)
        self.next_look = now + wait

    def _state(self) -> str:
        sources = Sources(self.spec.folder, self.root, Retries(pauses=()))
        for key, source in self.spec.study.sources.items():
            version = None if source.query else sources.versions(source)
            if version is None or version != self._digests.get(key, (None,))[0]:
                digest = hashlib.sha256(sources.content(source, {})).hexdigest()
                self._digests[key] = (version, digest)
        contents = {key: digest for key, (_, digest) in self._digests.items()}
        return digest_of([self.spec.data, contents])
