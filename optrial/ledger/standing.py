"""The studies in which nobody would see an assignment change, so that it must stand."""

from optrial.connections.sources import Sources
from optrial.study.load import Spec


def why_it_stands(spec: Spec) -> str | None:
    """Say why a study is assigned afresh only under `--reassign`, or return None."""
    study = spec.study
    has_units = study.assign and study.assign.units
    for key, source in study.sources.items():
        picks_units = key == "assign.units" if has_units else key.startswith("design.")
        if picks_units and Sources(spec.folder).changes_unseen(source):
            return f"its units come from a {'connection' if source.connection else 'pattern'}"
    if study.schedule and study.schedule.on_change:
        return "it runs `on_change`"
    return "it has `publish`" if study.publish else None
