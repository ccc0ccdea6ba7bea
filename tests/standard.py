"""The standard analyses, from their matrix formulas."""

import numpy as np


def robust(columns, y, cluster=None, weights=None, term=0):
    """Least squares with HC2, or CR2 by cluster: the coefficient, its error, and Bell and
    McCaffrey's degrees of freedom."""
    columns = np.asarray(columns, dtype=float)
    roots = np.ones(len(y)) if weights is None else np.sqrt(weights)
    solver = np.linalg.pinv(columns * roots[:, None]) * roots
    maker, scores = np.eye(len(y)) - columns @ solver, []
    cluster = np.arange(len(y)) if cluster is None else np.asarray(cluster)
    for name in np.unique(cluster):
        rows = maker[cluster == name]
        spectrum, axes = np.linalg.eigh(rows @ rows.T)
        root = axes * np.where(spectrum > 1e-9, np.abs(spectrum) ** -0.5, 0) @ axes.T
        scores.append(solver[term, cluster == name] @ root @ rows)
    gram = np.array(scores) @ np.transpose(scores)
    return solver[term] @ y, np.linalg.norm(scores @ y), np.trace(gram) ** 2 / np.sum(gram**2)


def by_blocks(block, treated, control, y):
    """The estimate and Neyman's standard error, with blocks weighted by their size."""
    point = variance = 0.0
    for name in np.unique(block):
        share = np.mean(block == name)
        first, second = (y[(block == name) & arm] for arm in (treated, control))
        point += share * (first.mean() - second.mean())
        variance += share**2 * sum(arm.var(ddof=1) / len(arm) for arm in (first, second))
    return point, np.sqrt(variance)
