"""The run sheet, and the design's standard errors, criteria and slacks."""

from typing import TYPE_CHECKING

from optrial.runtime.monitor import Monitor, stream
from optrial.store.artifact import Artifact, Output
from optrial.tasks.design.ingest import load_setup
from optrial.tasks.design.solve import load_solution
from optrial.tasks.stage import stage

if TYPE_CHECKING:
    from optrial.design.analysis.goals import Goal

_PLOTTED_CANDIDATES = 4000
_SECONDS_IF_FINISHED = 0.5


@stage(
    "design.describe",
    keys=("effect_size", "difference", "alpha", "goal", "reduce"),
    stoppable=True,
    recheck=True,
    reported=True,
)
def describe(
    monitor: Monitor,
    *,
    model: Artifact,
    solved: Artifact,
    seed: int,
    effect_size: float,
    gaussian: bool,
    seconds: float,
    alpha: float = 0.05,
    power: float | None = None,
    difference: float | None = None,
    goal: "Goal | None" = None,
    reduce: str | None = None,
) -> Output:
    """Make the run sheet, compute the power and the other criteria, and analyse any responses.

    `seconds` is the time for bounding the efficiency under each criterion.
    """
    from optrial.design.steps.build.mixtures import mixture_components
    from optrial.design.steps.describe import figures as steps
    from optrial.design.steps.describe.findings import findings
    from optrial.design.steps.describe.power import powers
    from optrial.design.steps.describe.runs import design_runs, run_sheet

    setup = load_setup(model)
    found = load_solution(solved)
    runs = design_runs(setup, found)
    responses = setup.labels.responses
    finished = not setup.problem.runs and responses and not responses.pending
    # Once every run is measured, it is the analysis that the user is waiting for.
    monitor.restart(min(seconds, _SECONDS_IF_FINISHED) if finished else seconds)
    criteria = steps.criteria_table(setup, runs, found, stream(seed, "criteria"), monitor)
    points = setup.candidate_settings
    values = dict(zip(criteria.criterion, criteria.value, strict=True))
    tests = powers(setup, runs, effect_size, alpha, difference=difference, gaussian=gaussian)
    learnt = findings(setup, goal, bool(reduce), alpha, monitor.warn)
    figures, delivered = steps.figures_and_tables(setup, runs, tests, power, learnt, monitor.warn)
    guessed = setup.labels.guessed
    shown = {}
    # Only for a category do a coefficient and a difference of twice its size give two powers.
    if (
        setup.labels.regression
        and not guessed
        and not difference
        and (tests.effects["df"] > 1).any()
    ):
        apart = powers(setup, runs, effect_size, alpha, difference=2 * effect_size)
        shown["power_of_difference"] = apart.effects
    sheet = run_sheet(runs, responses, stream(seed, "order"), monitor.warn)
    delivered = {"run_sheet": sheet, "criteria": criteria} | delivered
    return Output(
        facts={
            "effect_size": effect_size,
            "alpha": alpha,
            "guessed": guessed,
            "difference": difference,
            "both_powers": bool(shown),
            "components": mixture_components(points),
            "result": {"criteria": values} | figures,
        },
        tables=delivered
        | shown
        | learnt.for_plots(setup, alpha)
        | {
            "slacks": steps.slack_table(setup, runs, found),
            "prediction": steps.prediction_curve(setup, runs),
            "candidates": points.sample(min(len(points), _PLOTTED_CANDIDATES), random_state=0),
        },
        matrices={"covariance": steps.covariance_table(setup, runs).to_numpy()},
        exports=[f"{name}.csv" for name in delivered],
    )
