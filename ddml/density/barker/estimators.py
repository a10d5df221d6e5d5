"""The adjusted coefficients of a line or a threshold, with and without each pair."""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from ddml.arrays import Array


class Noisy(NamedTuple):
    """A response and covariates, with the sampling covariances of each row. The `weights` have a mean of 1."""

    endog: Array
    exog: Array
    exog_var: Array
    cross_cov: Array
    weights: Array


class Line(NamedTuple):
    """`share` is that of sampling error in the covariates' variance. Without a `decisive` pair it would be 1."""

    params: Array
    replicates: Array
    share: float
    decisive: Array


def adjusted_line(data: Noisy) -> Line:
    """The estimator of Barker et al. (2002), with each pair's squares and products times its weight."""
    # In orthonormal coordinates X'X is the identity, so the size of abundance does not matter.
    roots = np.sqrt(data.weights)[:, None]
    columns, triangle = np.linalg.qr(roots * data.exog)
    back = np.linalg.inv(triangle)
    noise = data.weights[:, None, None] * (back.T @ data.exog_var @ back)
    squares = columns[:, :, None] * columns[:, None, :] - noise
    products = roots * (columns * data.endog[:, None] - roots * data.cross_cov @ back)
    others = squares.sum(axis=0) - squares
    return Line(
        back @ np.linalg.pinv(squares.sum(axis=0)) @ products.sum(axis=0),
        np.einsum("nij,nj->ni", np.linalg.pinv(others), products.sum(axis=0) - products) @ back.T,
        float(np.linalg.eigvalsh(noise.sum(axis=0))[-1]),
        np.linalg.eigvalsh(others)[:, 0] < 1e-12,
    )


def above(data: Noisy, column: int, threshold: float) -> Noisy:
    """With one column replaced by its excess over a threshold, for a rate that is level up to there.

    Error in an estimate near the threshold raises its excess on average. What a second, equal error would add is
    taken off the excess and off its square. Far above the threshold, that leaves the moments of a plain line.
    """
    beyond, sd = data.exog[:, column] - threshold, np.sqrt(data.exog_var[:, column, column])
    z = np.clip(beyond, -40 * sd, 40 * sd) / np.maximum(sd, 1e-300)
    chance, height = np.where(sd > 0, ndtr(z), beyond > 0), sd * np.exp(-z * z / 2) / np.sqrt(2 * np.pi)
    seen = np.maximum(beyond, 0.0)
    excess = 2 * seen - (beyond * chance + height)
    square = 2 * seen**2 - ((beyond**2 + sd**2) * chance + beyond * height)
    exog, exog_var, cross_cov = data.exog.copy(), data.exog_var.copy(), data.cross_cov.copy()
    exog[:, column], exog_var[:, column, column] = excess, excess**2 - square
    cross_cov[:, column] *= 2 * (beyond > 0) - chance
    return data._replace(exog=exog, exog_var=exog_var, cross_cov=cross_cov)


def precision_weights(data: Noisy, params: Array, endog_var: Array) -> Array:
    """The inverse of each pair's variance around the line: that of the process, and that of sampling."""
    n, k = data.exog.shape
    sampling = np.maximum(endog_var - 2 * data.cross_cov @ params + data.exog_var @ params @ params, 0.0)
    process = ((data.endog - data.exog @ params) ** 2).sum() / (n - k) - sampling.mean()
    # The floor keeps one pair that seems exact from taking all the weight.
    variances = sampling + max(process, 0.1 * sampling.mean(), 1e-300)
    return np.asarray(1 / variances / np.mean(1 / variances))
