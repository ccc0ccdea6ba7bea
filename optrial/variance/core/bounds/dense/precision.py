"""How precisely the bound can be estimated: section 7 of Harshaw, Middleton and Sävje."""

import threading

import numpy as np
import scipy.sparse.linalg

from optrial.exposure.mapping import indicators
from optrial.numerics.linalg import Floats
from optrial.variance.core.covariance.moments import chunks_of, open_chunk
from optrial.variance.core.experiment import Experiment, Moments


def design_dependence(
    experiment: Experiment,
    moments: Moments,
    bound: Floats,
    rng: np.random.Generator,
    stop: threading.Event | None = None,
) -> tuple[float, bool] | None:
    """‖Cov(R)‖, for R_kl = 1[k and l observed] 1[b_kl ≠ 0] / P_kl, and whether it is exact.

    From sampled draws it errs upward, as the top eigenvalue of a sample covariance does. It is
    None if `stop` is set first.
    """
    chunks, exact = chunks_of(experiment.randomization, len(bound), 4000, rng)
    opened = [open_chunk(experiment.randomization, chunk) for chunk in chunks]
    labels = np.vstack([experiment.exposure(treated)[:, moments.kept] for treated, _ in opened])
    weights = np.concatenate([weights for _, weights in opened])
    roots = np.sqrt(weights / weights.sum())
    seen = indicators(labels, len(moments.probabilities)) * 1.0
    squares = np.divide(
        bound != 0, moments.joint**2, where=moments.joint > 0, out=np.zeros_like(bound)
    )

    def apply(vector: Floats) -> Floats:
        if stop and stop.is_set():
            raise InterruptedError
        # The draws' centred Gram matrix has the same top eigenvalue, and is far smaller.
        centred = roots * (vector - roots * (roots @ vector))
        products = roots * np.einsum("ij,ij->i", seen @ ((seen.T * centred) @ seen * squares), seen)
        return np.asarray(products - roots * (roots @ products))

    try:
        if len(roots) < 3:
            return float(np.linalg.eigvalsh([apply(row) for row in np.eye(len(roots))])[-1]), exact
        operator = scipy.sparse.linalg.LinearOperator((len(roots),) * 2, apply, dtype=float)
        start = rng.normal(size=len(roots))
        top = scipy.sparse.linalg.eigsh(operator, 1, v0=start, tol=1e-3, return_eigenvectors=False)
    except InterruptedError:
        return None
    return float(top[0]), exact
