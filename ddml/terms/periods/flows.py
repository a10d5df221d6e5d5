"""Entries, growth, seniority and recruitment in a robust design, from its sizes and the share that survived.

They are what really happened. So beside the errors of the coefficients they have those of *luck*: how many of the
animals present were caught, and how many survived. The same luck moves the coefficients, and in part cancels.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ddml.arrays import Array
from ddml.core import quantities
from ddml.core.parts import accumulate
from ddml.core.problem import Fitted, Problem
from ddml.design.design import Reals
from ddml.inference.complex_step import jacobian
from ddml.inference.matrices import dense
from ddml.inference.solution import Quantity
from ddml.terms.captures.data import Captures
from ddml.terms.hidden.classes import class_mean
from ddml.terms.open.growth import rates_from
from ddml.terms.periods.sizes import catch_errors, drawn_sizes, is_unbounded, pooled, sizes_from_catch, sizes_of


class _Luck(NamedTuple):
    """Its rows are the size in each period and then the share that survived each interval, each by group."""

    sd: Array
    slopes: Array  # of its standard scores, on the errors of the coordinates
    rest: Array  # a root of the covariance that those leave


def flow(fit: Fitted[Captures], name: str) -> Quantity:
    problem, lost = fit.problem, fit.problem.data.tally.lost[:-1] @ fit.problem.layout.membership()
    quantity, power = quantities.yearly_count(problem, np.asarray, present=False), 1 / problem.layout.intervals[:, None]
    if name != "B":
        quantity = replace(quantities.yearly_rate(problem, quantities.RATES[name], np.asarray), labels=quantity.labels)
    sd, slopes, rest = fit.remembered(_luck)
    if name == "lam":
        # It is a ratio of sizes, and keeps to their errors, which with f0 are MARK's.
        slopes, rest = 0 * slopes, np.eye(len(sd))
    best, n_sizes = problem.values(fit.point[None]), lost.size + lost.shape[1]

    def derive(sizes: Array, phi: Array, scores: Array) -> Array:
        of_sizes, of_phi = np.split((scores * sd).reshape(len(scores), -1, lost.shape[1]), [len(lost) + 1], axis=1)
        later, left, phi = (sizes + of_sizes)[:, 1:], (sizes + of_sizes)[:, :-1] - lost, phi - of_phi
        return later - phi * left if name == "B" else rates_from(phi**power, (later / left) ** power)[name]

    def in_f0(values: Reals) -> Array:
        """With f0, the luck of the catch is among the coordinates."""
        excess = sizes_of(problem, values) - sizes_from_catch(problem, values)
        return np.nan_to_num(excess).reshape(len(excess), -1) / np.where(sd > 0, sd, np.inf)[:n_sizes]

    def function(points: Array) -> Array:
        values, scores = problem.values(points), (points - fit.point) @ slopes.T
        if "f0" in values:
            scores = scores + (in_f0(values) - in_f0(best)) @ (rest - np.eye(len(sd)))[:n_sizes]
        return derive(sizes_of(problem, values), _survival(problem, values), scores)

    def realised(point: Array, rng: np.random.Generator) -> Array:
        scores = rng.standard_normal((1, len(sd))) * (np.arange(len(sd)) >= n_sizes)
        return derive(drawn_sizes(problem, point, rng), _survival(problem, problem.values(point[None])), scores)

    sizes, phi = sizes_of(problem, best), _survival(problem, best)
    apart = rest * (np.arange(len(sd)) >= n_sizes * ("f0" in best))[:, None]
    outside = np.nan_to_num(jacobian(lambda noise: derive(sizes, phi, noise @ apart), np.zeros(len(sd)), len(sd)))
    unbounded = is_unbounded(problem, best)
    undetermined = (unbounded[:-1] | unbounded[1:]).ravel()
    return replace(quantity, function=function, outside_errors=outside, undetermined=undetermined, realised=realised)


def _survival(problem: Problem[Captures], values: Reals) -> Array:
    """By (batch, interval, group), averaged over the animals that those released stand for."""
    (capture, phi), groups = pooled(problem, values, "capture", "survival"), problem.layout.membership()
    weights = ((problem.data.tally.released + 1e-9) / (capture + 1e-100))[:, :-1]
    return (weights * phi) @ groups / (weights @ groups)


def _luck(fit: Fitted[Captures]) -> _Luck:
    problem, groups = fit.problem, fit.problem.layout.membership()
    best = problem.values(fit.point[None])
    left, phi = sizes_of(problem, best)[:, :-1] - problem.data.tally.lost[:-1] @ groups, _survival(problem, best)
    sd = np.nan_to_num(np.append(catch_errors(problem, best), np.sqrt(phi * (1 - phi) / left)), posinf=0.0)

    def expected_luck(points: Array) -> Array:
        values, gradient = problem.values(points), Reals()
        for term, statistics in problem.terms:
            accumulate(gradient, term.evaluate(statistics, values, 0.0)[1])
        gradient["survival"] = gradient["survival"] + gradient.get("growth", 0.0)
        # The slope in a logit is the excess of successes that the histories imply.
        caught, survived = (
            _class_sum(values[name] * (1 - values[name]) * gradient[name], values) for name in ("recapture", "survival")
        )
        of_sizes = caught / (pooled(problem, values, "capture")[0][:, 1:] + 1e-100) @ groups
        return np.concatenate([0 * of_sizes[:, :1], of_sizes, survived @ groups / left], axis=1)

    # The covariance of one slope of a likelihood with another is minus their second derivative.
    slopes = np.nan_to_num(-jacobian(expected_luck, fit.point, problem.cost) / np.where(sd > 0, sd, np.inf)[:, None])
    root = np.nan_to_num(dense(fit.solution.curvature.errors(slopes)))
    variances, axes = np.linalg.eigh(np.eye(len(sd)) - root @ root.T)
    return _Luck(sd, slopes, axes * np.sqrt(np.maximum(variances, 0.0)) @ axes.T)


def _class_sum(counts: Array, values: Reals) -> Array:
    return counts.reshape(len(class_mean(counts, values)), -1, *counts.shape[1:]).sum(axis=1)
