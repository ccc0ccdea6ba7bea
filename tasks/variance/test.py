"""Rechecking the bound's validity, its objective and the admissibility verdict."""

from optrial.runtime.monitor import Monitor
from optrial.store.artifact import Artifact, Output
from optrial.tasks.stage import stage
from optrial.tasks.variance.admissibility import load_verdict
from optrial.tasks.variance.ingest import load_experiment
from optrial.tasks.variance.precompute import load_moments
from optrial.tasks.variance.solve import load_claim


@stage("variance.test", recheck=True, reported=True)
def test(
    monitor: Monitor, *, experiment: Artifact, moments: Artifact, solved: Artifact, judged: Artifact
) -> Output:
    import pandas as pd

    from optrial.variance.steps.judge import judge

    known, verdict = load_moments(moments), load_verdict(judged)
    bound, claim = solved.matrix("bound"), load_claim(solved)
    return Output(
        facts={"result": judge(monitor, load_experiment(experiment), known, bound, claim, verdict)},
        tables={
            "spectrum": pd.DataFrame({"eigenvalue": verdict.spectrum}),
            "exposures": moments.table("exposures"),
        },
    )
