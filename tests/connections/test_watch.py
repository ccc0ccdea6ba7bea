"""When inputs count as changed and settled, and what a custom run may ask of a connection."""

import os
from pathlib import Path

import pytest
from clinics import ALLOCATION, EVERYONE, clinic, enrol_in_sqlite, sqlite
from support import enrol

from optrial import InputError
from optrial.connections.sources import Sources
from optrial.flows.allowed_connections import require_served_connections
from optrial.server.watch import Watch
from optrial.spec.base import TableFile
from optrial.study.load import load_spec
from optrial.study.spec import Schedule

pytestmark = pytest.mark.usefixtures("folder")


class Watching:
    """A watch whose clock jumps to each look."""

    def __init__(self, units, **schedule):
        self.now = 0.0
        spec = load_spec(clinic(units=units, top={"schedule": {"on_change": True} | schedule}))
        self.watch = Watch(spec, Path.cwd(), lambda: self.now)

    def look(self):
        self.now = self.watch.next_look
        self.watch.look()
        return self.watch.settled

    def settle(self):
        return next(filter(None, (self.look() for _ in range(5))))


def test_a_growing_or_missing_file_is_not_settled_and_a_touched_one_has_not_changed():
    watching = Watching("*.csv")
    for count in range(5, 12):
        enrol(count)
        assert watching.look() is None
    stopped = watching.now
    state = watching.settle()
    assert 5 <= watching.now - stopped < 8
    os.utime("units.csv", (1, 1))
    assert watching.look() == state
    enrol(3, "more.csv")
    assert watching.look() is None and watching.settle() != state
    for path in Path().glob("*.csv"):
        path.unlink()
    with pytest.raises(InputError, match="No file matches"):
        watching.look()
    assert watching.watch.settled is None


def test_a_query_is_polled_at_the_interval_and_its_order_does_not_count():
    enrol_in_sqlite(12)
    shuffled = EVERYONE | {"query": "select * from enrolled order by random()"}
    watching = Watching(shuffled, interval=600)
    state = watching.settle()
    assert (watching.now, watching.look(), watching.now) == (5, state, 605)
    sqlite("update enrolled set age = age + 1 where rowid = 3")
    assert watching.look() is None and watching.look() not in (None, state)


def test_a_timetable_is_stored_as_earlier_releases_stored_it():
    stored = {"cron": None, "interval": 60.0, "timezone": "UTC"}
    assert Schedule(interval=60).timetable == stored
    assert Schedule(interval=60, on_change=True).timetable is None


def test_a_served_pattern_reads_nothing_outside_the_folder(folder):
    (served := folder / "served").mkdir()
    enrol(5, "private.csv")
    (served / "link.csv").symlink_to(folder / "private.csv")
    for pattern in ("../*.csv", "*.csv", f"{folder}/*.csv"):
        with pytest.raises(InputError, match="outside the served folder") as failure:
            Sources(served, served).content(TableFile(path=pattern), {})
        assert "private" not in str(failure.value)


OTHER = {"connection": "clinic", "query": "select * from payroll"}


@pytest.mark.parametrize(
    "changes",
    [
        {"assign.units.query": OTHER["query"]},
        {"assign.units.connection": "payroll"},
        {"assign.units": {"connection": "clinic", "path": "payroll.csv"}},
        {"variance": {"outcomes": OTHER, "treatment": "z", "outcome": "y"}},
        {"publish.connection": "payroll"},
        {"sweep": {"assign.units": [EVERYONE, OTHER]}},
        {"sweep": {"assign.units.query": [OTHER["query"]], "assign.draws": [-1, 9]}},
    ],
)
def test_a_custom_run_gains_no_query_or_connection(changes):
    served = load_spec(path := clinic(top={"publish": ALLOCATION}))
    require_served_connections(served, served.changed({"assign.draws": 9}), path)
    with pytest.raises(InputError, match="custom run cannot"):
        require_served_connections(served, served.changed(changes), path)
    with pytest.raises(InputError, match="custom run cannot"):
        require_served_connections(served, served, Path("results/design.csv"))
