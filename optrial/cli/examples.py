"""`optrial init`: copying an example and its data."""

import csv
import re
import sqlite3
from contextlib import closing
from datetime import UTC, datetime, timedelta
from importlib.resources import files
from pathlib import Path

from optrial.errors import InputError, suggestion
from optrial.store.store import writing

_DATABASE = Path("clinic.sqlite")


def example_texts() -> dict[str, str]:
    """Return the YAML text of each example that comes with optrial, by its name."""
    specs = [entry for entry in files("optrial.conf").iterdir() if entry.name.endswith(".yaml")]
    return dict(
        sorted((entry.name.removesuffix(".yaml"), entry.read_text("utf-8")) for entry in specs)
    )


def copy_example(name: str, folder: Path) -> list[Path]:
    """Copy an example and its data into `folder`, and return the paths, the spec first.

    An existing file with other content is never replaced.
    """
    examples = example_texts()
    if name not in examples:
        raise InputError(f"There is no example `{name}`. {suggestion(name, examples)}")
    tables = re.findall(r"\.\./data/([\w.]+\.csv)", examples[name])
    contents = {Path(f"{name}.yaml"): examples[name].replace("../data/", "data/").encode()}
    has_database = "connection: clinic" in examples[name]
    for file in [*tables, "SOURCES.md"] if tables or has_database else []:
        contents[Path("data", file)] = files("optrial.data").joinpath(file).read_bytes()
    with writing(folder):
        for path, content in contents.items():
            if (folder / path).exists() and (folder / path).read_bytes() != content:
                raise InputError(
                    f"{path} exists and would be replaced. Move it, or use an empty folder."
                )
        for path, content in contents.items():
            (folder / path).parent.mkdir(exist_ok=True)
            (folder / path).write_bytes(content)
        if has_database and not (folder / _DATABASE).exists():
            _write_database(folder / _DATABASE)
            return [*contents, _DATABASE]
    return list(contents)


def _write_database(path: Path) -> None:
    """Put the households in SQLite, with dates on which 100 enrol today and 25 each week after."""
    text = files("optrial.data").joinpath("households.csv").read_text("utf-8")
    today = datetime.now(UTC).date()
    rows = [
        row | {"enrolled_on": str(today + timedelta(weeks=max(number // 25 - 3, 0)))}
        for number, row in enumerate(csv.DictReader(text.splitlines()))
    ]
    with closing(sqlite3.connect(path)) as database, database:
        database.execute(
            "create table households"
            " (household text primary key, age integer, income real, married integer,"
            " enrolled_on date)"
        )
        database.executemany(
            "insert into households values (:household, :age, :income, :married, :enrolled_on)",
            rows,
        )
