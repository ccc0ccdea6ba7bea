"""The draws of every wave so far, which together are the trial's randomization."""

from optrial.runtime.monitor import Monitor
from optrial.store.artifact import Artifact, Output
from optrial.tasks.assign.draws import load_draws
from optrial.tasks.assign.ingest import load_labels, load_problem
from optrial.tasks.stage import stage


@stage("assign.solve.waves")
def waves(monitor: Monitor, /, *, model: Artifact, tested: Artifact, **each: Artifact) -> Output:
    """`each` has `model_0`, `drawn_0`, `model_1` and so on, for the waves that had draws."""
    from optrial.assign.steps.waves import Wave, joined_draws

    pairs = [(each[f"model_{k}"], each[f"drawn_{k}"]) for k in range(len(each) // 2)]
    known = [Wave(load_problem(old), load_labels(old), load_draws(drawn)) for old, drawn in pairs]
    units, labels = tested.table("units"), load_labels(model)
    treated = units["treated"].to_numpy() == 1
    if labels.arms:
        treated = units["arm"].map(labels.arms.index).to_numpy(dtype="int8")
    joined = joined_draws(load_problem(model), labels, treated, known)
    return Output(objects=joined._asdict())
