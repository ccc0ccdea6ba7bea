"""The warning for a scheduled study that tests its outcomes again and again as they come in."""

from collections.abc import Mapping
from typing import Any

from optrial.store.runs import all_runs
from optrial.study.load import Spec
from optrial.tasks.session import Session
from optrial.tasks.stage import PENDING


def warn_of_peeking(session: Session, spec: Spec) -> None:
    """Warns if the outcomes have grown since an earlier run, or are bound to, without a plan."""
    study = spec.study
    estimated = session.made.get("variance.estimate")
    if not study.schedule or estimated is None or estimated is PENDING:
        return
    result = estimated.facts["result"]
    if result["looks"]:
        return
    awaited = any(result["missing_by_arm"].values()) or (study.assign and study.assign.keep_earlier)
    if not awaited and not _has_grown(session, spec.name, result):
        return
    key = "planned_events" if "event" in result["definition"] else "planned_units"
    session.warn(
        "This study is peeking: its schedule tests the effect again as outcomes come in, so a false"
        " alarm at some look is much likelier than the level says. Set"
        f" `variance.{key}` to the number at which the trial will end, and the intervals hold at"
        " every look."
    )


def _has_grown(session: Session, name: str, result: Mapping[str, Any]) -> bool:
    runs = [run for run in all_runs(session.store) if run.name == name]
    earlier = [run.result.get("variance", {}) for run in runs if not run.result.get("what_if")]
    return any(_size(old) < _size(result) for old in earlier if "analysed_units" in old)


def _size(result: Mapping[str, Any]) -> tuple[int, int]:
    """The number of units analysed, and of their events."""
    return result["analysed_units"], sum(r.get("events", 0) for r in result.get("participants", ()))
