"""The corrective step of the Frank–Wolfe method: the best mixture of some information matrices."""

import numpy as np
import scipy.linalg
import scipy.optimize

from optrial.assign.core.two_arms.certificates import log_det
from optrial.numerics.linalg import Floats


def best_mixture(atoms: Floats, weights: Floats, steps: int = 20) -> Floats:
    """Weights on the simplex that maximise log det Σ w_j atom_j, by Newton steps.

    `atoms` is atoms × blocks × d × d. Maximising log det − dim × Σ w over w ≥ 0 has the same
    solution, and makes each step a non-negative least-squares problem.
    """
    dimension = atoms.shape[1] * atoms.shape[2]
    mixed = np.tensordot(weights, atoms, 1)
    value = log_det(mixed)
    for _ in range(steps):
        inverse = np.linalg.inv(np.linalg.cholesky(mixed))
        scaled = inverse @ atoms @ inverse.swapaxes(-1, -2)
        traces = np.einsum("abii->a", scaled)
        flat = scaled.reshape(len(atoms), -1)
        if traces.max() - dimension < 1e-8:
            break
        damping = 1e-11 * dimension
        factor = scipy.linalg.cholesky(flat @ flat.T + damping * np.eye(len(atoms)))
        pull = 2 * traces - dimension + damping * weights
        aim = scipy.linalg.solve_triangular(factor, pull, trans="T")
        target = scipy.optimize.nnls(factor, aim, maxiter=100 * len(atoms))[0]
        for fraction in 0.5 ** np.arange(20):
            trial = weights + fraction * (target - weights)
            trial /= trial.sum()
            blend = np.tensordot(trial, atoms, 1)
            if (reached := log_det(blend)) > value:
                break
        else:
            break
        weights = trial
        mixed = blend
        value = reached
    return weights
