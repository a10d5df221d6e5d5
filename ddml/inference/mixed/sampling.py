"""The outer coordinates, weighted by their likelihood and a prior, by adaptive importance sampling.

A short study leaves its variances and slopes far from normal. Each round draws quasi-random points from a t
distribution that fits the earlier rounds, and all are weighted together (Cornuet et al. 2012). The inner
coordinates are then normal about their mode at each point.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import chdtri, logsumexp, ndtri

from ddml.arrays import Array
from ddml.inference.mixed.information import information, stack_size
from ddml.inference.mixed.laplace import Laplace, Marginal, Roles
from ddml.inference.mixed.root import Root
from ddml.inference.mixed.scoring import LEAST_SD, ascend
from ddml.inference.stacks import combined, joined, rows_of

_DF, _MOST_ROUNDS, _WIDEST = 6, 5, 3.0
_DEAR = 20_000


class Effort(NamedTuple):
    """The points of a round, and the effective number that is enough."""

    size: int
    enough: int


_USUAL, _FEW = Effort(64, 80), Effort(32, 24)


class Weighted(NamedTuple):
    """Modes, with the root of the inner coordinates' covariance at each."""

    roles: Roles
    points: Array
    roots: Root
    weights: Array

    @property
    def effective_number(self) -> float:
        return float(1 / (self.weights**2).sum())

    def drawn(self, n_draws: int, rng: np.random.Generator) -> Array:
        """Each mode gets its share of the draws to within one, and deviations come in opposite pairs."""
        places = (np.arange(n_draws) + rng.random()) / n_draws
        chosen = np.minimum(np.searchsorted(self.weights.cumsum(), places), len(self.weights) - 1)
        normals = rng.standard_normal((-(-n_draws // 2), 1, self.points.shape[1])) * np.array([[1], [-1]])
        normals, points = normals.reshape(-1, self.points.shape[1])[:n_draws], self.points[chosen]
        order = self.roles.inner_blocks
        for mode in np.unique(chosen):
            columns = order.split(normals[chosen == mode].T[None])
            points[chosen == mode] += rows_of(self.roots, slice(mode, mode + 1)).times(order, *columns)[0].T
        return points[rng.permutation(n_draws)]


class _Proposal(NamedTuple):
    centre: Array
    root: Array

    def drawn(self, shares: Array) -> Array:
        radii = np.sqrt(_DF / chdtri(_DF, shares[:, :1]))
        return self.centre + radii * ndtri(shares[:, 1:]) @ self.root.T

    def log_density(self, values: Array) -> Array:
        distances = (np.linalg.solve(self.root, (values - self.centre).T) ** 2).sum(axis=0)
        return -np.log(self.root.diagonal()).sum() - (_DF + len(self.centre)) / 2 * np.log1p(distances / _DF)

    def adapted(self, values: Array, weights: Array) -> "_Proposal":
        """Few effective points say little of a covariance, so the present one keeps a share."""
        trust = 1 / (1 + (len(self.centre) + 2) * (weights**2).sum())
        centre = weights @ values
        spread = (values - centre).T * weights @ (values - centre)
        return _Proposal(centre, np.linalg.cholesky(trust * spread + (1 - trust) * self.root @ self.root.T))


def weighted_modes(
    laplace: Laplace,
    point: Array,
    free: Array,
    least_sds: Array,
    log_prior: Callable[[Array], Array],
    effort: Effort | None = None,
) -> Weighted | None:
    """The `free` coordinates vary, and other outer ones stay as in `point`. None if no mode is found.

    A standard deviation is drawn as a square, plus its least value, which `least_sds` gives by coordinate.
    """
    from scipy.stats import qmc

    roles, start = laplace.roles, laplace.at(point[None])
    if not start.is_found[0] or not len(free):
        return Weighted(roles, start.point, start.root, np.ones(1)) if start.is_found[0] else None
    is_sd, least = np.isin(free, roles.sds), np.maximum(least_sds[free], LEAST_SD)
    start, first = _first_proposal(laplace, start, free, least)
    size, enough = effort or (_FEW if len(roles.groups) * roles.blocks.n_directions > _DEAR else _USUAL)
    shares = qmc.Sobol(len(free) + 1, seed=0).random(size * 8).reshape(8, size, -1)
    proposals, rounds, values, logs = [first], list[Marginal](), np.empty((0, len(free))), np.empty(0)
    for number in range(_MOST_ROUNDS):
        trials = proposals[-1].drawn(shares[number])
        trials = trials[(trials[:, is_sd] > 0).all(axis=1)]
        found = _modes(laplace, start, free, np.where(is_sd, least + trials**2, trials))
        if found.is_found.any():
            found, trials = rows_of((found, trials), found.is_found)
            heights = found.value + log_prior(found.point) + np.log(trials[:, is_sd]).sum(axis=1)
            rounds.append(found._replace(hessian=combined(lambda part: part[:, :0].copy(), found.hessian)))
            values, logs = np.vstack([values, trials]), np.append(logs, np.nan_to_num(heights, nan=-np.inf))
        if not np.isfinite(logs).any():
            return None
        weights = _weights(logs - logsumexp([proposal.log_density(values) for proposal in proposals], axis=0))
        if 1 / (weights**2).sum() >= enough:
            break
        proposals.append(proposals[-1].adapted(values, weights))
    # In the order of the first coordinate, so that evenly spaced draws spread evenly over it.
    order = np.argsort(values[:, 0])
    modes = rows_of(joined(rounds), order)
    return Weighted(roles, modes.point, modes.root, weights[order])


def _weights(logs: Array) -> Array:
    """Truncated, so that no one point can carry the whole (Ionides 2008)."""
    weights = np.exp(logs - logs.max())
    weights = np.minimum(weights, weights.mean() * np.sqrt(len(weights)))
    return weights / weights.sum()


def _modes(laplace: Laplace, near: Marginal, free: Array, values: Array) -> Marginal:
    parts = np.array_split(values, -(-len(values) // stack_size(laplace.roles)))
    starts = (rows_of(near, np.zeros(len(part), dtype=int)) for part in parts)
    return joined(
        [laplace.at(laplace.predicted(at, free, part), at.study) for at, part in zip(starts, parts, strict=True)]
    )


def _first_proposal(laplace: Laplace, at: Marginal, free: Array, least: Array) -> tuple[Marginal, _Proposal]:
    """Each variance spans what a one-way analysis of variance would allow. The rest follow the middle of that."""
    roles, places = laplace.roles, np.searchsorted(laplace.roles.outer, free)
    is_sd, fitted = np.isin(free, roles.sds), at.point[0, free]
    with np.errstate(all="ignore"):
        errors = 2 * np.abs(fitted) / np.sqrt(np.abs(information(roles, at)[0].diagonal()[places]))
    errors = np.minimum(np.nan_to_num(errors, nan=np.inf), 1 + fitted**2)
    variances = np.maximum(fitted, least) ** 2 + np.array([[-1.0], [2.0]]) * errors
    low, high = np.sqrt(np.maximum(np.sqrt(np.maximum(variances, 0.0)) - least, 0.0))
    low = np.maximum(low, 0.35 * high)
    middle = _modes(laplace, at, free, np.where(is_sd, least + ((low + high) / 2) ** 2, fitted)[None])
    if middle.is_found[0]:
        at = middle if is_sd.all() else ascend(laplace, middle, free[~is_sd], 0.05, 6).marginal
    curvatures, axes = np.linalg.eigh(information(roles, at)[0][np.ix_(places[~is_sd], places[~is_sd])])
    covariance = np.diag(((high - low) / 2.5) ** 2)
    covariance[np.ix_(~is_sd, ~is_sd)] = 1.3 * axes / np.maximum(np.abs(curvatures), _WIDEST**-2) @ axes.T
    return at, _Proposal(np.where(is_sd, (low + high) / 2, at.point[0, free]), np.linalg.cholesky(covariance))
