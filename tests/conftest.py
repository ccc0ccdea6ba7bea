import os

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
os.environ["DO_NOT_TRACK"] = "1"


@pytest.fixture
def no_plots(monkeypatch):
    """For tests of many runs. Drawing takes most of a small run's time."""
    from optrial.report.section import Plot

    for part in ("design", "assign", "variance"):
        monkeypatch.setattr(f"optrial.{part}.report.plot", lambda *_: Plot("", "", ""))
    for module in ("report", "design"):
        monkeypatch.setattr(f"optrial.{module}.plots.plot", lambda *_: Plot("", "", ""))


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """An empty working folder."""
    monkeypatch.chdir(tmp_path)
    return tmp_path
