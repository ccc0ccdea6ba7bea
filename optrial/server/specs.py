"""Watching the served folder for specs that are added, changed or removed."""

from contextlib import suppress
from pathlib import Path

from optrial.errors import InputError
from optrial.study.load import Spec, load_spec
from optrial.tasks.session import to_stderr
from optrial.text import confined, slug


class SpecFolder:
    """The specs in a folder, as of the last `refresh`."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.specs: dict[str, Spec] = {}
        """The valid specs, by deployment name."""
        self.broken: dict[str, str] = {}
        """The error in each other file, by its name."""
        self._stamps: dict[Path, tuple[int, int]] | None = None
        self._with_schedules = False

    def check_schedules(self) -> None:
        """From now on, a spec is also broken if Prefect could not follow its schedule.

        That check imports Prefect, so it has to wait until Prefect's settings are in place.
        """
        self._with_schedules = True
        self._stamps = None
        self.refresh()

    def refresh(self) -> bool:
        """Reload the specs if any file changed, and say whether one did. Each error is shown
        once."""
        stamps = {}
        for path in sorted(self.path.glob("*")):
            if path.suffix.lower() in (".yaml", ".yml"):
                with suppress(OSError):
                    stamps[path] = (found := path.stat()).st_mtime_ns, found.st_size
        if stamps == self._stamps:
            return False
        # A copy of a spec must not take over the deployment of the original.
        served = {spec.source for spec in self.specs.values()}
        known = self.broken
        self._stamps = stamps
        self.specs = {}
        self.broken = {}
        for path in sorted(stamps, key=lambda path: path.name not in served):
            try:
                spec = load_spec(confined(path, self.path))
                schedule = spec.study.schedule
                if schedule and self._with_schedules:
                    from optrial.server.schedules import prefect_schedule

                    prefect_schedule(schedule)
                if (name := slug(spec.name)) in self.specs:
                    raise InputError(f"{self.specs[name].source} has the same `name`. Change one.")
                self.specs[name] = spec
            except InputError as error:
                self.broken[path.name] = str(error)
                if known.get(path.name) != str(error):
                    to_stderr(f"warning: {path.name} is not served. {error}")
        return True
