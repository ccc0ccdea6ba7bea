"""Rechecking the bound's validity, its objective and the admissibility verdict."""

from optrial.runtime.monitor import Monitor
from optrial.store.artifact import Artifact, Output
from optrial.tasks.stage import stage
from optrial.tasks.variance.admissibility import load_verdict
from optrial.tasks.variance.ingest import load_experiment
from optrial.tasks.variance.precompute import load_moments
from optrial.tasks.variance.solve import load_claim


@stage("variance.test")
def test(
    monitor: Monitor, *, experiment: Artifact, moments: Artifact, solved: Artifact, judged: Artifact
) -> Output:
    import pandas as pd

    from optrial.variance.check.recheck import recheck_bound
    from optrial.variance.steps.describe import bound_result

    known, bound, claim, verdict = (
        load_moments(moments),
        solved.matrix("bound"),
        load_claim(solved),
        load_verdict(judged),
    )
    checks = recheck_bound(known, bound, claim, verdict)
    result = bound_result(load_experiment(experiment, None), known, bound, claim, verdict, monitor)
    return Output(
        facts={"result": result | {"checks": checks}},
        tables={
            "spectrum": pd.DataFrame({"eigenvalue": verdict.spectrum}),
            "exposures": moments.table("exposures"),
        },
    )
