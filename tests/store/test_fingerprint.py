"""Which edits change the fingerprint of a function."""

import runpy
import sys

import pytest

from optrial.store import fingerprint

TOOLS = """
"A docstring."
LIMIT = 3
OTHER = 4
def helper(x: int) -> int:
    return min(x, LIMIT)  # a comment
def unused():
    return OTHER
"""
IMPORTS = [
    ("from sample.lib.tools import helper", "helper"),
    ("from sample.lib.tools import (unused, helper)", "helper"),
    ("from .lib.tools import helper", "helper"),
    ("from .lib import tools", "tools.helper"),
    ("import sample.lib.tools", "sample.lib.tools.helper"),
    ("import sample.lib.tools as short", "short.helper"),
    ("from sample.lib import helper", "helper"),
    ("from sample.lib.tools import *", "helper"),
]


@pytest.fixture
def digest(tmp_path, monkeypatch):
    package = tmp_path / "sample"
    (package / "lib").mkdir(parents=True)
    (package / "__init__.py").write_text("raise ImportError('nothing may be imported')")
    (package / "lib/__init__.py").write_text("from .tools import helper")
    monkeypatch.syspath_prepend(tmp_path)

    def of(main, tools):
        (package / "main.py").write_text(main)
        (package / "lib/tools.py").write_text(tools)
        fresh = runpy.run_path(fingerprint.__file__)["fingerprint"]  # a process reads files once
        return fresh("sample.main.work")

    yield of
    assert "sample" not in sys.modules


@pytest.mark.parametrize(("statement", "name"), IMPORTS)
@pytest.mark.parametrize("inside", [False, True])
def test_every_form_of_import_is_followed(digest, statement, name, inside):
    head = f"def work():\n    {statement}\n" if inside and "*" not in statement else None
    main = (head or f"{statement}\ndef work():\n") + f"    return {name}(5)\n"
    assert digest(main, TOOLS) != digest(main, TOOLS.replace("3", "2"))


@pytest.mark.parametrize(
    ("old", "new", "matters"),
    [
        ("a comment", "another", False),
        ("A docstring", "Another", False),
        ("min(x, LIMIT)", "min(\n x,\n LIMIT,\n)", False),
        ("x: int", "x: float", False),
        ("OTHER = 4", "OTHER = 5", False),
        ("min(", "max(", True),
        ("OTHER = 4", "OTHER = 4\nLIMIT += 1", True),
        ("OTHER = 4", "OTHER = 4\nfrom math import hypot as min", True),
    ],
)
def test_only_what_can_affect_the_function_counts(digest, old, new, matters):
    main = "from .lib.tools import helper\ndef work(): return helper(5)"
    assert (digest(main, TOOLS) != digest(main, TOOLS.replace(old, new))) == matters
