"""What has changed since earlier releases stored their runs. Stored files are never rewritten.

A manifest's `edition` says which entries here came after it; one without is of edition 1. Raise
EDITION when a release changes a rechecked stage's arguments, corrects a figure, or adds
columns to a delivered table.
"""

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

from optrial.store.artifact import Artifact

EDITION = 4

Arguments = dict[str, Any]


@dataclass(frozen=True)
class Migration:
    """Turns the arguments that `stage` had before `edition` into those that it has since."""

    edition: int
    stage: str
    convert: Callable[[Arguments], Arguments]


@dataclass(frozen=True)
class Correction:
    """An error in earlier releases: before `edition`, `stage` could get these `figures` wrong."""

    edition: int
    stage: str
    figures: tuple[str, ...]
    reason: str
    affects: Callable[[Arguments], bool] = lambda arguments: False
    """Whether a run is known to be affected, given its migrated arguments."""
    failures: tuple[str, ...] = ()
    """Phrases of a failed check that also show a run to be affected."""
    only_if_changed: bool = False
    """If set, a run counts as affected only when recomputing also changes one of the figures."""


def _estimate_by_spec_keys(old: Arguments) -> Arguments:
    kept = {name: value for name, value in old.items() if name not in ("assisted", "drop_missing")}
    return kept | {
        "variance_estimator": "assisted" if old["assisted"] else "horvitz_thompson",
        "missing_outcomes": "drop" if old["drop_missing"] else "error",
    }


def _lost_outcomes(arguments: Arguments) -> bool:
    outcomes = arguments["observed"].table("observed")["outcome"]
    return bool(arguments["missing_outcomes"] == "drop" and outcomes.isna().any())


def _had_sparse_outcome(arguments: Arguments) -> bool:
    outcomes = arguments["observed"].table("observed").drop(columns="treated")
    return bool((outcomes.min() == 0).any())


def _set_counts_on_a_network(arguments: Arguments) -> bool:
    fields = arguments["experiment"].manifest["objects"]["experiment"]["fields"]
    edges = fields["exposure"]["fields"]["network"]["fields"]["data"]["shape"][0]
    return bool(edges and fields["randomization"]["$"] == "Complete")


def _randomization(arguments: Arguments) -> dict[str, Any]:
    return dict(
        arguments["experiment"].manifest["objects"]["experiment"]["fields"]["randomization"]
    )


def _had_draws(arguments: Arguments) -> bool:
    return _randomization(arguments)["$"] in ("Draws", "Waves")


def _had_partial_blocks(arguments: Arguments) -> bool:
    """Whether a design that may have blocks had subgroups or missing outcomes."""
    lost = arguments["observed"].table("observed").isna().any(axis=None)
    return _randomization(arguments)["$"] != "Bernoulli" and bool(lost or arguments.get("asked"))


def _had_table_on_a_network(arguments: Arguments) -> bool:
    structured = arguments.get("structured")
    if not structured or not arguments["experiment"].facts["shape"]["linked"]:
        return False
    return _had_draws(arguments)


def _began_without_a_design(arguments: Arguments) -> bool:
    return arguments["start"].manifest["objects"]["start"]["fields"]["counts"] is None


def _had_ranges(arguments: Arguments) -> bool:
    return bool(arguments["model"].manifest["objects"]["labels"]["fields"]["continuous"])


def _had_region(arguments: Arguments) -> bool:
    return bool(arguments["model"].facts.get("layout"))


def _had_strict_inequality(arguments: Arguments) -> bool:
    where = arguments["model"].manifest["objects"]["labels"]["fields"].get("where") or ""
    return _had_ranges(arguments) and bool(re.search("[<>](?!=)", where))


_INTERVAL = (
    *("std_error", "std_errors", "df", "interval", "p_value", "variance", "equivalent_units"),
    "effects",
)

MIGRATIONS = (
    Migration(2, "variance.estimate", _estimate_by_spec_keys),
    Migration(2, "design.describe", lambda old: old | {"seconds": 5.0}),
)

CORRECTIONS = (
    Correction(
        edition=2,
        stage="variance.estimate",
        figures=("std_error", "std_errors", "interval", "variance"),
        reason="missing outcomes made the variance too small",
        affects=_lost_outcomes,
    ),
    Correction(
        edition=2,
        stage="variance.estimate",
        figures=("std_error", "std_errors", "interval", "variance"),
        reason="intervals used the normal quantile and residuals that were inflated twice",
        affects=lambda arguments: arguments["variance_estimator"] == "assisted",
    ),
    Correction(
        edition=2,
        stage="variance.precompute",
        figures=("covariance", "probabilities", "exposures"),
        reason="probabilities on a network with set counts were simulated, and are now exact",
        affects=_set_counts_on_a_network,
    ),
    Correction(
        edition=2,
        stage="variance.simulate",
        figures=("simulation",),
        reason="it rehearsed the old interval, on other draws",
        affects=lambda arguments: True,
    ),
    Correction(
        edition=2,
        stage="design.test",
        figures=("status", "bound", "gap", "efficiency"),
        reason="a search that began without a design could prune the optimum",
        affects=_began_without_a_design,
    ),
    Correction(
        edition=2,
        stage="design.test",
        figures=("status", "bound", "gap", "efficiency"),
        reason="the tolerances for singular designs and for constraints were too loose",
        failures=("is singular", "breaks a constraint", "approximate design's bound"),
    ),
    Correction(
        edition=2,
        stage="design.test",
        figures=("bound", "gap", "efficiency", "scope", "stopped"),
        reason="the bound for continuous factors covered only a grid",
        affects=_had_ranges,
    ),
    Correction(
        edition=2,
        stage="assign.test",
        figures=("bounds",),
        reason="bounds had no margin for their own rounding",
        failures=("bound is really",),
    ),
    Correction(
        edition=3,
        stage="design.test",
        figures=("status", "proof", "bound", "gap", "efficiency"),
        reason="the bound left out the settings next to a strict inequality",
        affects=_had_strict_inequality,
    ),
    Correction(
        edition=3,
        stage="design.test",
        figures=("status", "proof", "value", "bound", "gap", "efficiency"),
        reason="a run could lie outside `where` if a factor was far from 0, or its range very wide",
        failures=("outside the region",),
    ),
    Correction(
        edition=3,
        stage="variance.estimate",
        figures=("estimate", *_INTERVAL, "interval_method", "analysed_units", "lone_arm"),
        reason="attrition and subgroups were compared across blocks, whose levels entered the"
        " estimate",
        affects=_had_partial_blocks,
        only_if_changed=True,
    ),
    Correction(
        edition=3,
        stage="variance.estimate",
        figures=_INTERVAL,
        reason="a large table of draws on a network got the interval for no interference",
        affects=_had_table_on_a_network,
    ),
    Correction(
        edition=4,
        stage="variance.estimate",
        figures=_INTERVAL,
        reason="an arm whose outcomes were nearly all 0 made the interval too narrow",
        affects=_had_sparse_outcome,
        only_if_changed=True,
    ),
    Correction(
        edition=4,
        stage="design.describe",
        figures=("fit",),
        reason="the search of a region could stop short of the best predicted setting",
        affects=_had_region,
        only_if_changed=True,
    ),
    *(
        Correction(
            edition=3,
            stage=stage,
            figures=figures,
            reason="under draws, strata and skewed covariates made the interval too wide",
            affects=_had_draws,
            only_if_changed=True,
        )
        for stage, figures in (
            ("variance.estimate", _INTERVAL),
            ("variance.appraise", ("forecast",)),
            ("variance.simulate", ("simulation",)),
        )
    ),
)

ADDED_COLUMNS = {
    (4, "design.describe", "fit"): ("response",),
    (4, "design.describe", "residuals"): ("run",),
    (4, "variance.estimate", "effects"): ("measure", "arm_mean", "versus_mean", "note"),
}
"""The columns that a stage's table has had only since an edition."""


def edition_of(artifact: Artifact) -> int:
    """Return the edition of the release that wrote an artifact."""
    return int(artifact.manifest.get("edition", 1))


def current_arguments(artifact: Artifact, inputs: Mapping[str, Artifact]) -> Arguments:
    """Return the arguments that made an artifact, in the form that this release's stage takes."""
    arguments = {**inputs, **artifact.manifest["parameters"]}
    for migration in MIGRATIONS:
        if _follows(migration, artifact):
            arguments = migration.convert(arguments)
    return arguments


def corrections_since(artifact: Artifact) -> list[Correction]:
    """List the corrections to an artifact's stage that were made after it was written."""
    return [correction for correction in CORRECTIONS if _follows(correction, artifact)]


def columns_added_since(artifact: Artifact, table: str) -> list[str]:
    """List the columns that this release gives one of an artifact's tables, and its own did not."""
    return [
        column
        for (edition, stage, name), columns in ADDED_COLUMNS.items()
        if (stage, name) == (artifact.manifest["stage"], table) and edition > edition_of(artifact)
        for column in columns
    ]


def _follows(change: Migration | Correction, artifact: Artifact) -> bool:
    return change.stage == artifact.manifest["stage"] and change.edition > edition_of(artifact)
