"""The error of Laplace's approximation, by importance sampling."""

import numpy as np

from ddml.arrays import Array
from ddml.inference.mixed.laplace import Laplace, Marginal

_DRAWS_AT_ONCE = 250


def importance_check(
    laplace: Laplace, at: Marginal, n_draws: int, rng: np.random.Generator
) -> tuple[float, float, float]:
    """The exact log-likelihood less the approximate one, its Monte Carlo error, and the effective draws."""
    roles = laplace.roles
    root = at.root.matrix(roles.inner_blocks)

    def log_ratios(normals: Array) -> Array:
        points = at.point + (root @ normals.T).T
        with np.errstate(all="ignore"):
            llf = laplace.sweeps.at(at.study.repeat(len(points)), points)[0]
        return np.nan_to_num(llf, nan=-np.inf) - points**2 @ roles.precision / 2 + (normals**2).sum(axis=1) / 2

    pairs = []
    for start in range(0, n_draws // 2, _DRAWS_AT_ONCE):
        normals = rng.standard_normal((min(_DRAWS_AT_ONCE, n_draws // 2 - start), root.shape[1]))
        pairs.append([log_ratios(normals), log_ratios(-normals)])
    weights = np.exp(np.hstack(pairs) - log_ratios(np.zeros((1, root.shape[1]))))
    means = weights.mean(axis=0)
    se = means.std(ddof=1) / np.sqrt(len(means)) / means.mean()
    return float(np.log(means.mean())), float(se), float(weights.sum() ** 2 / (weights**2).sum())
