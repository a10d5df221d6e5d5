"""Errors of the sizes and the yearly rates, averaged over the likelihood of every standard deviation.

A short study often puts the counts' error, or a rate's yearly variation, at or near 0. At that one value the sizes
are the counts and the years are alike, with hardly any error, although far larger deviations fit nearly as well.
Here the deviations have a nearly flat prior, and are integrated out by importance sampling on fixed points. The
coefficients keep their estimates and their errors.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ddml.arrays import Array
from ddml.core.problem import Fitted
from ddml.core.stack import laplace_of
from ddml.design.design import Design
from ddml.inference.curvature import Modes
from ddml.inference.estimates import Estimates
from ddml.inference.matrices import dense
from ddml.inference.mixed.information import stack_size, variance_information
from ddml.inference.mixed.laplace import Laplace, Marginal, Roles
from ddml.inference.mixed.scoring import LEAST_SD
from ddml.inference.solution import Quantity, Solution
from ddml.inference.stacks import rows_of
from ddml.terms.integrated.rates import COUNT
from ddml.terms.integrated.records import Records
from ddml.terms.integrated.share import counted_share
from ddml.terms.integrated.sizes import Sizes

_N_POINTS, _GRID, _NEAR_MODE = 64, 400, 0.1
# Beyond its estimate, the prior of a rate's deviation falls off as a normal curve of this width, which is 0.5 on the
# scale of the link. The points reach so many such widths, or errors of one year.
_TAPER, _REACH = 1.7, 6.0
# The points are spread as if each random effect had this share of its levels, which gives them the heavier tails.
_TEMPERING = 0.8


class Average(NamedTuple):
    """How the latent values lie around their estimates, given the coefficients. Rows are all the coordinates."""

    shift: Array  # their mean, less the estimates
    root: Array  # of their covariance around that mean
    following: Array  # how they move with each outer coordinate


def averaged_solution(fit: Fitted[Records]) -> Solution:
    """Estimates stay at the maximum, so their errors hold the distance from there to the mean too."""
    if (found := fit.remembered(_average)) is None:
        return fit.solution
    return _with_spread(fit, found, np.column_stack([found.root, found.shift]))


def is_averaged(fit: Fitted[Records]) -> bool:
    return fit.problem.description.for_estimates is not None and fit.remembered(_average) is not None


def around_mean(fit: Fitted[Records], quantity: Quantity) -> Estimates:
    """A quantity's mean over the deviations, with its errors around that mean."""
    if not is_averaged(fit) or (found := fit.remembered(_average)) is None:
        return fit.solution.estimates(quantity)
    estimates = _with_spread(fit, found, found.root).estimates(quantity)
    return replace(estimates, values=quantity.function((fit.point + found.shift)[None]).ravel())


def _with_spread(fit: Fitted[Records], found: Average, root: Array) -> Solution:
    through = np.linalg.lstsq(root, found.following, rcond=1e-12)[0]
    modes = Modes(fit.problem.roles(fit.reml).outer, root, through)
    return replace(fit.solution, curvature=replace(fit.solution.curvature, modes=modes))


def _average(fit: Fitted[Records]) -> Average | None:
    """None if there is no deviation to average over, or no sound maximum."""
    if fit.marginal is None or not fit.problem.design.effects or not fit.solution.maximum.converged:
        return None
    laplace, best = laplace_of(fit.problem, fit.reml).rough(_NEAR_MODE), fit.marginal
    with np.errstate(all="ignore"):
        roles, (sds, log_densities) = laplace.roles, _trial_deviations(fit, laplace.roles, best)
        parts = np.array_split(sds, -(-len(sds) // stack_size(roles)))
        stacks = [_at_deviations(laplace, best, part) for part in parts]
        logs = np.concatenate([stack.value for stack in stacks]) - log_densities
    if not np.isfinite(logs).any():
        return None
    weights = np.exp(np.nan_to_num(logs - np.nanmax(logs), nan=-np.inf))
    rows = [rows_of(stack, slice(row, row + 1)) for stack in stacks for row in range(len(stack.value))]
    return _moments(
        roles, fit.point, [(weight, row) for weight, row in zip(weights / weights.sum(), rows, strict=True) if weight]
    )


def _trial_deviations(fit: Fitted[Records], roles: Roles, best: Marginal) -> tuple[Array, Array]:
    """By (point, deviation), with the log of each point's density over its prior.

    Each follows the likelihood of a one-way analysis of variance that has the same slope and information at the fit.
    """
    from scipy.stats import qmc

    design = fit.problem.design
    fitted, levels = best.point[0, roles.sds], np.array([len(latent) for _, latent in roles.effects])
    information = np.maximum(variance_information(roles, best)[0].diagonal() / (2 * fitted) ** 2, 1e-8)
    total = np.maximum(np.sqrt(levels / (2 * information)), fitted**2 + 1e-6)
    mean_square = np.maximum(total + best.gradient[0, roles.sds] / (2 * fitted) / information, total / 2)
    of_counts = np.array([name == COUNT for name, _ in design.random_terms])
    taper, least = np.where(of_counts, np.inf, _TAPER), LEAST_SD + of_counts * Sizes.binomial_sd(counted_share(fit))
    edges = np.linspace(least, np.maximum(fitted, least) + _REACH * np.minimum(np.sqrt(total), taper), _GRID + 1)
    middles = (edges[1:] + edges[:-1]) / 2
    totals = total - fitted**2 + middles**2
    # As in REML, a deviation loses a degree of freedom to each coefficient of its rate.
    lost = [np.count_nonzero(np.isin(roles.outer, _coefficients(design, name))) for name, _ in design.random_terms]
    prior = (np.minimum(lost, levels - 1) * np.log(totals) - (np.maximum(middles - fitted, 0) / taper) ** 2) / 2
    # Marked animals share the population's luck, which hides some of the counts' error. So its prior rises gently.
    prior += of_counts * np.log(middles) / 2
    logs = -_TEMPERING * levels * (np.log(totals) + mean_square / totals) / 2
    chances = np.exp(prior + logs - (prior + logs).max(axis=0))
    below = np.vstack([np.zeros(len(fitted)), chances.cumsum(axis=0) / chances.sum(axis=0)])
    shares = qmc.Sobol(len(fitted), scramble=False).random(_N_POINTS) + 0.5 / _N_POINTS
    sds, log_densities = np.empty(shares.shape), np.zeros(_N_POINTS)
    for effect, column in enumerate(shares.T):
        sds[:, effect] = np.interp(column, below[:, effect], edges[:, effect])
        log_densities += logs[np.searchsorted(below[:, effect], column) - 1, effect]
    return sds, log_densities


def _coefficients(design: Design, name: str) -> Array:
    if name == COUNT:
        return np.empty(0)
    return design.slices[name].start + np.arange(design.blocks[name].predictor.sd_span.start)


def _at_deviations(laplace: Laplace, best: Marginal, sds: Array) -> Marginal:
    starts = rows_of(best, np.zeros(len(sds), dtype=int))
    return laplace.at(laplace.predicted(starts, np.array(laplace.roles.sds), sds), starts.study)


def _moments(roles: Roles, point: Array, weighted: list[tuple[float, Marginal]]) -> Average:
    """A latent value acts times its deviation, so each row's are rescaled to the deviations of the fit."""
    size, inner = len(point), roles.inner
    shift, squares, following = np.zeros(size), np.zeros((size, size)), np.zeros((size, len(roles.outer)))
    for weight, at in weighted:
        stretch, move = np.ones(size), np.zeros(size)
        for sd, latent in roles.effects:
            stretch[latent] = at.point[0, sd] / point[sd]
        move[inner] = (stretch * at.point[0] - point)[inner]
        root = dense(at.root.matrix(roles.inner_blocks))
        through, root = root.T @ dense(roles.blocks.matrix(at.hessian))[:, roles.outer], stretch[:, None] * root
        shift += weight * move
        squares += weight * (root @ root.T + np.outer(move, move))
        following += weight * root @ through
    # The doubt about the deviations is now in the spread, so their own errors must move nothing.
    for sd, latent in roles.effects:
        column = following[:, np.searchsorted(roles.outer, sd)]
        column[:], column[latent] = 0.0, -point[latent] / point[sd]
    root = np.zeros((size, len(inner)))
    root[inner] = np.linalg.cholesky((squares - np.outer(shift, shift))[np.ix_(inner, inner)])
    return Average(shift, root, following)
