"""Turn the scores of pairs of classes into probabilities."""

import numpy as np
from scipy.optimize import minimize
from scipy.special import expit


def fit_sigmoid(scores: np.ndarray, positive: np.ndarray, weights: np.ndarray) -> tuple[float, float]:
    """Return A and B of P(positive) = 1 / (1 + exp(A·score + B)), by Platt's method (1999).

    The targets are pulled in from 0 and 1 by the number of samples, so that the scale of the weights does not matter.
    """
    ups = np.count_nonzero(weights[positive])
    downs = np.count_nonzero(weights[~positive])
    targets = np.where(positive, (ups + 1) / (ups + 2), 1 / (downs + 2))
    unit = np.abs(scores).max(initial=0.0) or 1.0
    design = np.stack([scores / unit, np.ones_like(scores)], 1)
    weights = weights / (weights.sum() or 1.0)

    def loss(parameters: np.ndarray) -> tuple[float, np.ndarray]:
        z = design @ parameters
        return weights @ (np.logaddexp(0, z) - (1 - targets) * z), design.T @ (weights * (expit(z) - 1 + targets))

    slope, level = minimize(loss, [0.0, np.log((downs + 1) / (ups + 1))], jac=True, method="L-BFGS-B", tol=1e-12).x
    return slope / unit, level


def coupled(chances: np.ndarray, classes: int) -> np.ndarray:
    """Return the class probabilities that best fit the pairs', by the second method of Wu, Lin and Weng (2004)."""
    first, second = np.triu_indices(classes, 1)
    results = [np.empty((0, classes))]
    for part in np.array_split(chances.clip(1e-7, 1 - 1e-7), 1 + len(chances) * classes**2 // 2**22):
        wins = np.zeros((len(part), classes, classes))
        wins[:, first, second] = part
        wins[:, second, first] = 1 - part
        matrix = (wins**2).sum(1)[:, None] * np.eye(classes) - wins * wins.transpose(0, 2, 1)
        found = np.linalg.solve(matrix + 1, np.ones((len(part), classes, 1)))[:, :, 0].clip(1e-300)
        results.append(found / found.sum(1, keepdims=True))
    return np.concatenate(results)
