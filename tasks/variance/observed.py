"""What each unit really got, and its outcomes, in the experiment's order."""

from typing import TYPE_CHECKING

from optrial.runtime.monitor import Monitor
from optrial.spec.base import as_list
from optrial.store.artifact import Artifact, Output
from optrial.tasks.assign.ingest import load_enrolment
from optrial.tasks.ingest import load_table
from optrial.tasks.stage import stage
from optrial.tasks.variance.ingest import load_assigned_draws, load_experiment
from optrial.variance.spec import COMPANIONS, VarianceSpec

if TYPE_CHECKING:
    from optrial.variance.steps.outcomes import Observed


@stage("variance.ingest.observed", keys=("treatment", "outcome", *COMPANIONS))
def observed(
    monitor: Monitor,
    *,
    spec: VarianceSpec,
    experiment: Artifact,
    outcomes: Artifact | None,
    units: Artifact,
    enrolled: Artifact | None,
    assigned: Artifact | None,
    assigned_units: Artifact | None,
) -> Output:
    """Reads and checks the arms and outcomes. `assigned` has the draw that was picked."""
    import pandas as pd

    from optrial.variance.core.inference.estimate import require_possible
    from optrial.variance.steps.data_checks import check_declared_design
    from optrial.variance.steps.declare import among_enrolled, analysed_units
    from optrial.variance.steps.observed import observations
    from optrial.variance.steps.outcomes import Observed

    design = load_experiment(experiment)
    id_name = experiment.facts["id_column"]
    table = None
    delivered = None
    enrolment = load_enrolment(enrolled)
    if outcomes:
        table = among_enrolled(
            load_table(outcomes), [id_name], "variance.outcomes", enrolment, monitor.warn
        )
    if assigned and assigned_units:
        drawn, picked = load_assigned_draws(assigned, assigned_units)
        delivered = drawn.recoded(picked, design.ids, design.arms)
    rows = analysed_units(load_table(units), enrolment)
    treated, values, companions = observations(
        spec, design, rows, table, id_name, delivered, monitor.warn
    )
    require_possible(design, treated)
    sources = {key: getattr(spec, key) for key in companions}
    factors = as_list(spec.treatment)
    seen = Observed(treated, values, companions, sources, factors)
    results = seen.columns([rows] if table is None else [table, rows])
    check_declared_design(design, rows, treated, results, monitor.warn)
    if delivered is not None and (treated != delivered).any():
        monitor.warn("The treatment given is one of the draws, but not the one in assignment.csv.")
    columns = dict(zip(_outcome_columns(len(values)), values.values(), strict=True))
    frame = pd.DataFrame({"treated": treated, **columns, **companions})
    facts = {"outcomes": list(values), "sources": sources, "factors": factors}
    return Output(facts=facts, tables={"observed": frame})


def load_observed(artifact: Artifact) -> "Observed":
    """What `observed` stored. Earlier releases stored fewer facts."""
    from optrial.variance.steps.outcomes import Observed

    table = artifact.table("observed")
    names = artifact.facts.get("outcomes", ["outcome"])
    columns = zip(names, _outcome_columns(len(names)), strict=True)
    sources = artifact.facts.get("sources", {})
    return Observed(
        arms=table["treated"].to_numpy(),
        outcomes={name: table[column].to_numpy() for name, column in columns},
        companions={key: table[key].to_numpy() for key in sources},
        sources=sources,
        factors=artifact.facts.get("factors", ()),
    )


def _outcome_columns(count: int) -> list[str]:
    """The names under which so many outcomes are stored."""
    return ["outcome", *(f"outcome_{number + 1}" for number in range(1, count))]
