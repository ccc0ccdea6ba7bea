"""The run sheet, and the design's standard errors, criteria and slacks."""

from optrial.runtime.monitor import Monitor, stream
from optrial.store.artifact import Artifact, Output
from optrial.tasks.design.ingest import load_setup
from optrial.tasks.design.solve import load_solution
from optrial.tasks.stage import stage

_PLOTTED_CANDIDATES = 4000


@stage("design.describe", keys=("effect_size",), stoppable=True, recheck=True, reported=True)
def describe(
    monitor: Monitor,
    *,
    model: Artifact,
    solved: Artifact,
    seed: int,
    effect_size: float,
    gaussian: bool,
    seconds: float,
) -> Output:
    """`seconds` is the time for bounding the efficiency under each criterion."""
    from optrial.design.steps import describe as steps
    from optrial.design.steps.runs import design_runs, run_sheet

    setup, found = load_setup(model), load_solution(solved)
    runs = design_runs(setup, found)
    monitor.restart(seconds)
    criteria = steps.criteria_table(setup, runs, found, stream(seed, "criteria"), monitor)
    points = setup.points.frame[list(dict.fromkeys(setup.labels.factors))].iloc[
        : setup.problem.candidates
    ]
    values = dict(zip(criteria.criterion, criteria.value, strict=True))
    return Output(
        facts={
            "effect_size": effect_size,
            "components": steps.mixture_components(setup),
            "result": {"criteria": values} | steps.design_figures(setup, runs),
        },
        tables={
            "run_sheet": run_sheet(runs, stream(seed, "order"), monitor.warn),
            "terms": steps.term_table(setup, runs, effect_size, gaussian),
            "criteria": criteria,
            "aliases": steps.aliases(setup, runs),
            "slacks": steps.slack_table(setup, runs, found),
            "prediction": steps.prediction_curve(setup, runs),
            "candidates": points.sample(min(len(points), _PLOTTED_CANDIDATES), random_state=0),
        },
        matrices={"covariance": steps.covariance_table(setup, runs).to_numpy()},
        exports=["run_sheet.csv", "terms.csv", "criteria.csv", "aliases.csv"],
    )
