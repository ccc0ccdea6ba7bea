import os
import tempfile
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")

# Tests must never reach a server that the developer has configured.
for name in [name for name in os.environ if name.startswith(("PREFECT_", "OPTRIAL_"))]:
    del os.environ[name]
# Nor may they read the developer's active profile.
PREFECT_HOME = tempfile.TemporaryDirectory(prefix="prefect-home-")
os.environ["PREFECT_HOME"] = PREFECT_HOME.name
os.environ["DO_NOT_TRACK"] = "1"
# The matrices here are small, and idle BLAS threads spin on the cores that other workers need.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

# A worker takes the next file when it is nearly free. The first two compile different kernels, so
# that neither worker repeats the other's. The slowest follow, or one would be left to run alone.
FIRST = [
    "design/test_regions.py",
    "assign/test_methods.py",
    "assign/test_draws.py",
    "flows/test_outages.py",
    "flows/test_server.py",
    "design/test_blocks.py",
    "flows/test_resilience.py",
    "design/test_search.py",
    "test_docs.py",
    "test_enumeration.py",
    "ledger/test_faults.py",
    "store/test_format.py",
]


def pytest_collection_modifyitems(items):
    places = {Path(__file__).parent / name: place for place, name in enumerate(FIRST)}
    items.sort(key=lambda item: places.get(item.path, len(FIRST)))


@pytest.fixture
def no_plots(monkeypatch):
    """For tests of many runs. Drawing takes most of a small run's time."""
    from optrial.report.section import Plot

    for module in ("assign.report", "variance.report", "variance.effects_report"):
        monkeypatch.setattr(f"optrial.{module}.plot", lambda *_: Plot("", "", ""))
    for kind in ("plot", "panels"):
        monkeypatch.setattr(f"optrial.design.fit_plots.{kind}", lambda *_, **__: Plot("", "", ""))
    for module in ("report", "design"):
        monkeypatch.setattr(f"optrial.{module}.plots.plot", lambda *_: Plot("", "", ""))


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """An empty working folder."""
    monkeypatch.chdir(tmp_path)
    return tmp_path
