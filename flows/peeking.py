"""The warning for a scheduled study that tests its outcomes again and again as they come in."""

import math
from collections.abc import Mapping
from typing import Any

from optrial.store.runs import Run, all_runs
from optrial.study.load import Spec
from optrial.tasks.session import Session
from optrial.tasks.stage import PENDING

_OBSERVED = "variance.ingest.observed"


def warn_of_peeking(session: Session, spec: Spec) -> None:
    """Warns if the outcomes have grown since an earlier run, or are bound to, without a plan.

    With a plan, it warns if they have changed without growing in number.
    """
    study = spec.study
    estimated = session.made.get("variance.estimate")
    if not study.schedule or estimated is None or estimated is PENDING:
        return
    result = estimated.facts["result"]
    earlier = [
        run
        for run in all_runs(session.store)
        if run.name == spec.name and not run.result.get("what_if")
        if "analysed_units" in run.result.get("variance", {})
    ]
    current = session.made[_OBSERVED].content
    changed = any(_differs_only_in_values(run, spec, result, current) for run in earlier)
    is_time = "event" in result["definition"]
    if result["looks"]:
        if changed and not is_time:  # a censored time grows from look to look, as it should
            session.warn(
                "Some recorded outcomes have changed since an earlier look. `planned_units` does"
                " not cover outcomes that keep changing, such as a running total. Record each"
                " once, at a fixed time after treatment."
            )
        return
    awaited = any(result["missing_by_arm"].values()) or (study.assign and study.assign.keep_earlier)
    grown = any(
        run.result["variance"]["analysed_units"] < result["analysed_units"] for run in earlier
    )
    if awaited or grown or changed:
        session.warn(
            "This study is peeking: its schedule tests the effect again as outcomes come in, so a"
            " false alarm at some look is much likelier than the level says. Set"
            f" `variance.planned_{'events' if is_time else 'units'}` to the number at which the"
            " trial will end, and the intervals hold at every look."
        )


def _differs_only_in_values(run: Run, spec: Spec, result: Mapping[str, Any], content: str) -> bool:
    """Whether an earlier run made the same analysis of as many units, and got another estimate."""
    then = run.result["variance"]
    alike = run.spec.get("variance") == spec.data.get("variance")
    alike &= then["analysed_units"] == result["analysed_units"]
    other_data = any(stage.name == _OBSERVED and stage.content != content for stage in run.stages)
    return alike and other_data and not math.isclose(then["estimate"], result["estimate"])
