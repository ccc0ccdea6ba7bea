"""Follow the README and each walk-through in an empty folder, and write in what they print.

A `console` block is run, command by command. A block is saved as FILE if the sentence before it
ends in "as `FILE`:", and appended to FILE if that ends in "to `FILE`:". Any other `python` block is
executed, and the next `text` block gets what it printed.
"""

import contextlib
import io
import os
import re
import subprocess
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

ROOT = Path(__file__).parents[1]
BLOCK = re.compile(r"(?:\b(as|to)\s`([\w./]+)`:\n\n)?```(\w+)\n(.*?)```", re.DOTALL)


def pages() -> list[Path]:
    """The README, and the pages that its table of walk-throughs lists."""
    readme = ROOT / "README.md"
    table = readme.read_text(encoding="utf-8").split("| Walk-through |")[1].split("\n\n")[0]
    return [readme, *(ROOT / page for page in re.findall(r"docs/\w+\.md", table))]


def shell(command: str) -> str:
    """The standard output of a shell command, with this environment's `optrial` on the path."""
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    return subprocess.check_output(command, shell=True, text=True, env=os.environ | {"PATH": path})


def followed(text: str, run: Callable[[str], str] = shell) -> str:
    """A page's text with the output that its commands give in the working folder."""
    names: dict[str, Any] = {}
    printed = io.StringIO()

    def follow(block: re.Match[str]) -> str:
        how, file, language, body = block.groups()
        if language == "console":
            commands = re.findall(r"^\$ (.*)", body, re.MULTILINE)
            session = "".join(f"$ {command}\n{run(command)}" for command in commands)
            return block[0].replace(body, session)
        if language == "text":
            shown = printed.getvalue()
            printed.truncate(printed.seek(0))
            return f"```text\n{shown}```"
        if file:
            with Path(file).open("w" if how == "as" else "a", encoding="utf-8") as saved:
                saved.write(body)
        elif language == "python":
            with contextlib.redirect_stdout(printed):
                exec(body, names)
        return block[0]

    return BLOCK.sub(follow, text)


if __name__ == "__main__":
    for page in [Path(name).resolve() for name in sys.argv[1:]] or pages():
        with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
            page.write_text(followed(page.read_text(encoding="utf-8")), encoding="utf-8")
