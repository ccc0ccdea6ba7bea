"""Rechecking the bound's validity, its objective and the admissibility verdict."""

from optrial import limits
from optrial.runtime.monitor import Monitor
from optrial.store.artifact import Artifact, Output
from optrial.tasks.stage import stage
from optrial.tasks.variance.admissibility import load_admissibility_test
from optrial.tasks.variance.ingest import load_experiment
from optrial.tasks.variance.precompute import load_moments
from optrial.tasks.variance.solve import load_claim
from optrial.tasks.variance.structure import load_structures


@stage("variance.test", recheck=True, reported=True)
def test(monitor: Monitor, /, *, experiment: Artifact, **solved: Artifact) -> Output:
    """Verifies the bound. `solved` has `structured`, or the dense `moments`, `solved` and
    `judged`."""
    return (_structured if "structured" in solved else _dense)(monitor, experiment, **solved)


def _dense(monitor: Monitor, experiment: Artifact, /, **made: Artifact) -> Output:
    import pandas as pd

    from optrial.variance.steps.verify import verify_bound

    known = load_moments(made["moments"])
    verdict = load_admissibility_test(made["judged"])
    bound = made["solved"].matrix("bound")
    claim = load_claim(made["solved"])
    return Output(
        facts={
            "result": verify_bound(
                monitor, load_experiment(experiment), known, bound, claim, verdict
            )
        },
        tables={
            "spectrum": pd.DataFrame({"eigenvalue": verdict.spectrum}),
            "exposures": made["moments"].table("exposures"),
        },
    )


def _structured(monitor: Monitor, experiment: Artifact, /, **made: Artifact) -> Output:
    import pandas as pd

    from optrial.variance.steps.describe import exposures_by_arm
    from optrial.variance.steps.structured import verify_structures

    design = load_experiment(experiment)
    found = load_structures(made["structured"])
    result = verify_structures(monitor, design, found, made["structured"].facts["kind"])
    output = Output(facts={"result": result}, tables={"spectrum": pd.DataFrame({"eigenvalue": []})})
    if design.interference or 2 * len(design.ids) <= limits.VARIANCE_OUTCOMES:
        output.tables["exposures"] = exposures_by_arm(
            design, [(s.kept, s.probabilities) for s in found]
        )
        output.exports = ["exposures.parquet", "exposures.csv"]
    return output
