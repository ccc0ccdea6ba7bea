"""The page around the sections: the answer first, and the run's provenance last."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import yaml

from optrial.report.templates import template
from optrial.study.summary import answers


def render_page(
    result: Mapping[str, Any],
    spec: Mapping[str, Any],
    sections: list[str],
    inputs: list[dict[str, Any]],
) -> str:
    """Render report.html. `sections` are finished HTML, and `inputs` say how each file was read."""
    if "block_sizes" in spec.get("assign", {}):  # they would let recruiters predict arms
        spec = {**spec, "assign": spec["assign"] | {"block_sizes": "concealed"}}
    text = yaml.safe_dump(dict(spec), sort_keys=False, allow_unicode=True, default_flow_style=False)
    sentences = answers(result)
    if "estimate" in result.get("variance", {}):  # the trial was run for its effect, so that leads
        sentences = {k: sentences[k] for k in ("caution", "variance") if k in sentences} | sentences
    return template(Path(__file__).with_name("page.html")).render(
        result=result, answers=sentences, spec=text, sections=sections, inputs=inputs
    )
