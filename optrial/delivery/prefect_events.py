"""The Prefect events of a run, on which an automation can notify people."""

from collections.abc import Iterator
from typing import Any

from prefect.events import emit_event

from optrial.delivery.result import RunResult
from optrial.study.summary import answers
from optrial.text import slug

_EFFECT = (
    *("outcome", "arm", "versus", "measure", "estimate", "std_error", "interval", "level"),
    *("p_value", "analysed_units"),
)


def emit_events(done: RunResult) -> None:
    """Emit the events of a finished run. A what-if has none, since nobody should act on it."""
    result = done.result
    if result.get("what_if"):
        return
    resource = {
        "prefect.resource.id": f"optrial.study.{slug(result['name'])}",
        "prefect.resource.name": result["name"],
    }
    for name, payload in _events(result):
        emit_event(f"optrial.{name}", resource, payload={"run": done.id} | payload)


def _events(result: dict[str, Any]) -> Iterator[tuple[str, dict[str, Any]]]:
    sentences = {part: " ".join(lines) for part, lines in answers(result).items()}
    if _brings_new_arms(result):
        ledger = result["assign"].get("ledger", {})
        counts = {key: ledger.get(key, 0) for key in ("new", "moved")}
        payload = {"units": result["assign"]["units"], **counts, "summary": sentences["assign"]}
        yield "assignment.delivered", payload
    if "estimate" in (variance := result.get("variance", {})):
        figures = {key: variance.get(key) for key in _EFFECT}
        summary = " ".join(sentences[part] for part in ("caution", "variance") if part in sentences)
        yield "effect.estimated", figures | {"summary": summary}
    for warning in result["warnings"]:
        yield "warning", {"summary": warning}


def _brings_new_arms(result: dict[str, Any]) -> bool:
    """Whether somebody's arm has now reached the place where people look for it."""
    published = result.get("published", {})
    if "assignment" in published.get("tables", {}):
        return "assignment" in published["changed"]
    ledger = result.get("assign", {}).get("ledger", {})
    return bool(ledger.get("new") or ledger.get("moved"))
