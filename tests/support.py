"""Small named instances, and ways to run the product."""

import io
import shutil
import signal
import subprocess
import sys
import time
import warnings
from contextlib import contextmanager, redirect_stderr, redirect_stdout
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow.parquet
import pytest
import yaml

from optrial import InputError, OptrialError
from optrial.cli.main import app

ROOT = Path(__file__).parents[1]
OPTRIAL = str(Path(sys.executable).with_name("optrial"))

QUADRATIC = {
    "factors": {"x": {"min": -1, "max": 1, "levels": 31}},
    "model": "1 + x + I(x**2)",
    "runs": 5,
}


def households(count=None):
    return pd.read_csv(ROOT / "data/households.csv").head(count or 400)


def gaussian(rows, columns, seed=0):
    values = np.random.default_rng(seed).normal(size=(rows, columns)).round(4)
    return pd.DataFrame(values, columns=[f"x{k + 1}" for k in range(columns)])


def write_spec(path, spec):
    Path(path).write_text(yaml.safe_dump(spec, sort_keys=False))
    return Path(path)


def small_study(folder):
    """All three parts on 30 households, without outcomes."""
    households(30).to_csv(folder / "pool.csv", index=False)
    spec = {
        "design": {"candidates": "pool.csv", "model": "age + income", "runs": 16},
        "assign": {"id": "household", "model": "age", "treated": 8, "draws": 200},
        "variance": {"model": "age"},
    }
    return write_spec(folder / "study.yaml", spec)


def enrol(count, path="units.csv"):
    households(count).to_csv(path, index=False)


def weekly(path="weekly.yaml", **settings):
    """A rolling trial on units.csv."""
    assign = {"units": "units.csv", "id": "household", "model": "age + income", "draws": 200}
    return write_spec(
        path, {"assign": assign | {"keep_earlier": True, "relaxations": []} | settings}
    )


def arms(done):
    return pd.read_csv(done.out / "assignment.csv", index_col="household")["treated"]


def add_outcomes(out, path):
    """Outcomes with an effect of exactly 2, and the changes that bring them into a spec."""
    units = pd.read_csv(Path(out) / "assignment.csv")
    units.assign(y=units["age"] / 10 + 2 * units["treated"])[["household", "treated", "y"]].to_csv(
        path, index=False
    )
    return {
        "variance.outcomes": str(path),
        "variance.treatment": "treated",
        "variance.outcome": "y",
    }


def fill_in_doses(folder):
    """Make the runs that the example `dose_response` asks for, and save its run sheet."""
    sheet = pd.read_csv(folder / "results/dose_response/run_sheet.csv")
    noise = np.random.default_rng(len(sheet)).normal(size=len(sheet))
    sheet["effect"] = sheet["effect"].fillna(60 * sheet["dose"] / (8 + sheet["dose"]) + noise)
    sheet.round(2).to_csv(folder / "data/doses.csv", index=False)


def copy_package(folder):
    """The package as it is installed, for a test that changes it."""
    skipped = shutil.ignore_patterns("__pycache__", "flows", "tasks")
    shutil.copytree(ROOT / "optrial", folder / "optrial", ignore=skipped)
    for name in ("flows", "tasks"):
        shutil.copytree(ROOT / name, folder / "optrial" / name, ignore=skipped)
    return folder / "optrial"


@contextmanager
def warned(*required, maybe=()):
    """Each `required` phrase must be in some warning, and no warning may lack a listed phrase."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        yield
    texts = [str(warning.message) for warning in caught]
    assert not [phrase for phrase in required if not any(phrase in text for text in texts)]
    assert not [text for text in texts if not any(p in text for p in (*required, *maybe))]


def computed(result):
    return {stage["name"] for stage in result["stages"] if not stage["cached"]}


def cli(*arguments, status=0, **options):
    done = subprocess.run(
        [OPTRIAL, *map(str, arguments)], capture_output=True, text=True, **options
    )
    assert done.returncode == status, done.stderr
    assert "Traceback" not in done.stderr, done.stderr
    return done


def command(*arguments, status=0):
    """Like `cli`, but in this process, which saves the seconds that a new one spends on imports.

    It sees a test's patches, and leaves out `main`. Use `cli` where either matters.
    """
    code = 0
    with redirect_stdout(io.StringIO()) as out, redirect_stderr(io.StringIO()) as err:
        try:
            app(list(map(str, arguments)), standalone_mode=False)
        except OptrialError as error:
            print(error, file=err)
            code = error.exit_status
    assert code == status, err.getvalue()
    return subprocess.CompletedProcess(arguments, code, out.getvalue(), err.getvalue())


def quick_share(cases, quick):
    """Parameters of which `make test` runs the first few, and `make test-long` the rest."""
    marks = [()] * quick + [pytest.mark.long] * (len(cases) - quick)
    return [pytest.param(case, marks=mark) for case, mark in zip(cases, marks, strict=False)]


def wait_for(condition, what, seconds=240, every=0.2):
    deadline = time.monotonic() + seconds
    while not (found := condition()):
        assert time.monotonic() < deadline, f"timed out waiting for {what}"
        time.sleep(every)
    return found


# Solvers for `run_in_subprocess`, whose process must be able to import them.


def deaf(monitor):
    time.sleep(10**6)


def failing(monitor):
    raise InputError("from afar")


def killed(monitor):
    signal.raise_signal(signal.SIGKILL)


def traces(secrets, *folders):
    """The files that have any of the secrets, as bytes or as the values of a Parquet table."""
    found = []
    for path in (p for folder in folders for p in Path(folder).rglob("*") if p.is_file()):
        text = path.read_bytes().decode(errors="replace")
        if text.startswith("PAR1"):
            text = str(pyarrow.parquet.ParquetFile(path).read().to_pydict())
        found += [(str(path), secret) for secret in secrets if secret in text]
    return found
