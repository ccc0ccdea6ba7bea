"""What a pipeline run returns."""

import html
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from optrial.errors import OptrialError
from optrial.study.summary import answers, summary_text


@dataclass(frozen=True, repr=False)
class RunResult:
    """One run of a spec."""

    id: str
    """Names the run in `optrial show`, `verify` and `pin`."""
    out: Path
    """The folder with the result files."""
    result: dict[str, Any]
    """The content of result.json."""

    def __repr__(self) -> str:
        stages = self.result["stages"]
        cached = sum(stage["cached"] for stage in stages)
        closing = [
            f"{self.id}: {cached} of {len(stages)} stages cached.",
            f"See {self.out / 'report.html'}",
        ]
        return summary_text(answers(self.result) | {"run": closing})

    def _repr_html_(self) -> str:
        return f"<pre style='white-space: pre-wrap'>{html.escape(repr(self))}</pre>"


class UnpublishedError(OptrialError):
    """A run delivered its results, as `done`, but could not publish them."""

    def __init__(self, cause: OptrialError, done: RunResult) -> None:
        super().__init__(
            f"Publishing failed. {cause} Run {done.id} stands, with its results in {done.out}."
            " Once this is mended, the next run will publish."
        )
        self.exit_status = cause.exit_status
        self.done = done
