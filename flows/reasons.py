"""Explaining why a stage was computed instead of being taken from the cache."""

from optrial.store.artifact import Artifact
from optrial.store.changes import causes
from optrial.store.runs import manifest_of
from optrial.tasks.session import Session


def why_computed(session: Session, name: str, artifact: Artifact) -> str:
    """Say what changed for stage `name` since the most similar of the study's recent runs."""
    if session.refreshes(name):
        return "Computed again, as `refresh` asked."
    names = {made.key: stage for stage, made in session.made.items()}
    earlier = {
        record.key: (run.id, record)
        for run in session.recent_runs
        for record in run.stages
        if run.name == session.study and record.name == name
    }
    if artifact.key in earlier:
        return "Computed again: its earlier result was interrupted, damaged or removed."
    options = [
        (run, causes(manifest, artifact.manifest, names))
        for run, record in sorted(earlier.values(), key=lambda pair: pair[0], reverse=True)
        if (manifest := manifest_of(session.store, record))
    ]
    if not options:
        return "Computed: no recent run of this study has it."
    run, found = min(options, key=lambda option: len(option[1]) or 10**6)
    return f"Computed again. Since run {run}: {'; '.join(found) or 'a default changed'}."
