"""What a run that was started from the UI may ask of the server's connections.

Whoever can start a run must not thereby gain the database, which the spec's author has.
"""

from pathlib import Path

from optrial.errors import InputError
from optrial.study.load import Spec

_Use = tuple[str, str | None, str | None]
"""A connection with its query or its path; or with neither, for `publish`."""


def require_served_connections(served: Spec, changed: Spec, path: Path) -> None:
    """Refuse any use of a connection that the `served` spec, in the file `path`, does not have."""
    if not (wanted := _uses(changed)):
        return
    # Any other file might be one that a run has written, with text of the caller's choice.
    is_spec = path.suffix.lower() in (".yaml", ".yml")
    if not is_spec or not wanted <= _uses(served):
        raise InputError(
            "A custom run cannot set a connection, a query or a path on a connection that the"
            " served spec does not have. Change the spec's file instead."
        )


def _uses(spec: Spec) -> set[_Use]:
    """Every use of a connection, in the spec itself and in each combination of its sweep."""
    studies = [spec.study]
    for settings in spec.combinations() if spec.study.sweep else ():
        try:
            studies.append(spec.changed(settings | {"sweep": None}).study)
        except InputError:  # that combination fails before it reads anything
            continue
    sources = [source for study in studies for source in study.sources.values()]
    uses: set[_Use] = {(s.connection, s.query, s.path) for s in sources if s.connection}
    targets = [study.publish.connection for study in studies if study.publish]
    return uses | {(name, None, None) for name in targets if name}
