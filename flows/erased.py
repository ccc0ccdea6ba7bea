"""How a run leaves out the people who were erased."""

from dataclasses import replace
from typing import Any

from optrial.errors import Warn
from optrial.ledger.entries import rows_of
from optrial.ledger.history import History
from optrial.store.runs import all_runs
from optrial.study.load import Spec
from optrial.study.publish_spec import PART_OF_RESULT
from optrial.tables.suppression import Suppression


def suppressions(history: History) -> dict[str, Suppression]:
    """Say whom each stage that reads a table of people must leave out, by the stage's name."""
    if not (people := history.contents.erased):
        return {}
    from optrial.ledger.rows import arms_in
    from optrial.tables.pseudonyms import pseudonyms_of
    from optrial.tables.rewritten_ids import loose_form

    study = history.spec.study
    variance = study.variance
    id_name = (study.assign and study.assign.id) or "id"
    ever = arms_in(rows_of(history.entries)).index.unique().to_series()
    alike = list(ever[pseudonyms_of(ever, people, loose_form).notna()])
    arms = arms_in(rows_of([] if history.reassign else history.current))
    stand_ins = {p.pseudonym: dict(p.kept) for p in people if p.pseudonym in arms.index}
    # Where only `control` names the arms, the ledger's 0 and 1 would not be among those names.
    if variance and (not variance.names_arms or (study.assign and study.assign.arms)):
        columns = variance.treatments
        for name, values in stand_ins.items():
            levels = str(arms[name]).split("/") if len(columns) > 1 else [arms[name]]
            for column, level in zip(columns, levels, strict=False):
                values.setdefault(column, level)
    dropped = Suppression(people, [id_name], alike)
    units = replace(dropped, stand_ins=stand_ins)
    from_design = history.frozen and study.assign and not study.assign.units
    variance_id = [(variance and variance.id) or id_name]
    candidates = (
        {} if study.assign and study.assign.units else {"design.ingest.candidates": dropped}
    )
    return candidates | {
        "assign.ingest.units": replace(units, only=list(arms.index)) if from_design else units,
        "variance.ingest.units": replace(units, columns=variance_id),
        "variance.ingest.outcomes": replace(units, columns=variance_id),
        "variance.ingest.network": replace(dropped, columns=["source", "target"], rename=True),
        "variance.ingest.draws": replace(dropped, columns=["id"], rename=True),
    }


def with_frozen_assignment(spec: Spec, warn: Warn) -> Spec:
    """Change the spec so that it keeps the ledger's assignment, as a rolling trial does.

    After an erasure the data are gone from which the assignment, or a design that chose the units,
    could be computed again.
    """
    assign = spec.data["assign"]
    changes: dict[str, object] = {"assign.keep_earlier": True, "assign.id": assign.get("id", "id")}
    if assign.get("method", "auto") != "auto":
        changes["assign.method"] = "auto"
    if not assign.get("units") and spec.data.get("design", {}).get("candidates"):
        warn(
            "`design` is not run again, since an erasure changed its candidates. The units are"
            " those of the ledger."
        )
        changes |= {"assign.units": spec.data["design"]["candidates"], "design": None}
        changes |= {"pin.design": None} if spec.study.pin.design else {}
        changes["publish"] = (
            None if not spec.study.publish else _without_design(spec.data["publish"])
        )
    return replace(spec.changed(changes), what_if=spec.what_if)


def _without_design(publish: dict[str, Any]) -> dict[str, Any] | None:
    tables = {k: v for k, v in publish["tables"].items() if PART_OF_RESULT[k] != "design"}
    return publish | {"tables": tables} if tables else None


def warn_of_unfinished_erasure(history: History, warn: Warn) -> None:
    """Warn if the ledger records an erasure that has not been applied to the store.

    That happens if `forget` was stopped, or was run on another copy of the study.
    """
    if not (people := history.contents.erased):
        return
    runs = [run for run in all_runs(history.store) if run.name == history.spec.study_name]
    current = history.run and history.run.id
    digest = history.contents.erased_digest
    if any(run.erased != digest and run.stages and run.id != current for run in runs):
        warn(
            "The ledger records an erasure that has not reached this store. To finish it, run"
            f" `optrial forget {history.spec.file or 'SPEC'} {people[-1].pseudonym}`."
        )
