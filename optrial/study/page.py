"""A run's report: the answer first, and its provenance last."""

from collections.abc import Mapping
from typing import Any

import yaml

from optrial.report.page import page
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
    return page(result, sentences, sections, spec=text, inputs=inputs)
