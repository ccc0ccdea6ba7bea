"""The page around the sections: the answer first, and the run's provenance last."""

from collections.abc import Mapping
from functools import cache
from pathlib import Path
from typing import Any

import jinja2
import yaml

from optrial.wording import answers


@cache
def template(name: str) -> jinja2.Template:
    source = Path(__file__).with_name(name).read_text(encoding="utf-8")
    return jinja2.Environment(autoescape=True, trim_blocks=True, lstrip_blocks=True).from_string(
        source
    )


def render_page(
    result: Mapping[str, Any],
    spec: Mapping[str, Any],
    sections: list[str],
    inputs: list[dict[str, Any]],
) -> str:
    """`sections` are finished HTML; `inputs` say how each file was read."""
    text = yaml.safe_dump(dict(spec), sort_keys=False, allow_unicode=True, default_flow_style=False)
    return template("page.html").render(
        result=result, answers=answers(result), spec=text, sections=sections, inputs=inputs
    )
