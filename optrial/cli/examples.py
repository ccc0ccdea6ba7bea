"""`optrial init`: copying an example and its data."""

import re
from importlib.resources import files
from pathlib import Path

from optrial.errors import InputError, suggestion
from optrial.store.store import writing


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
    for file in [*tables, "SOURCES.md"] if tables else []:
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
    return list(contents)
