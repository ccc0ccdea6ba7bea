"""The page around a report's sections."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from optrial.report.templates import template


def page(
    result: Mapping[str, Any],
    answers: Mapping[str, list[str]],
    sections: list[str],
    **provenance: Any,
) -> str:
    """Render the answers, any warnings and the sections, which are finished HTML.

    If the result is a run's, its `spec` and its `inputs` follow.
    """
    return template(Path(__file__).with_name("page.html")).render(
        result=result, answers=answers, sections=sections, **provenance
    )
