"""Laplace's approximation to a likelihood with standard normal latent values.

With J the log of the joint density and H its negative Hessian in the inner coordinates, the marginal
log-likelihood is J - log det(H) / 2 at their mode. Its gradient needs the trace of H's inverse times the
derivative of H, which is a sum of second differences of J's gradient along a square root of that inverse.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from ddml.arrays import Array
from ddml.inference.complex_step import derivatives, differences, in_batches
from ddml.inference.newton import Objective

_MOST_STEPS = 40
# As H nears singularity the approximation rises without bound, so it is not used beyond this variance.
_FLAT_VARIANCE = 400.0
_TRACE_STEP = 1e-2


class Marginal(NamedTuple):
    """The approximation at one value of the outer coordinates. Vectors cover all coordinates."""

    point: Array  # with the inner coordinates at their mode
    value: float
    gradient: Array
    correction: Array  # the part of the gradient that comes from the determinant
    hessian: Array  # of the log-likelihood at the mode, without the latent values' own density
    root: Array  # root @ root.T is the inverse of H
    follow: Array  # how the mode moves with each coordinate
    doubt: float  # the decrement at which the search stopped, which bounds the error of `value`


@dataclass(frozen=True)
class Laplace:
    """`effects` pairs each standard deviation's coordinate with those of its latent values.

    `inner` holds all `latent` values; with REML, it also holds the fixed effects, under a flat density.
    Once Newton's decrement is below `near_mode`, a first-order correction covers the rest of the way.
    A Hessian `by_differences` needs no complex numbers, so it is faster, and good to about eight digits.
    """

    objective: Objective
    effects: Sequence[tuple[int, Array]]
    latent: Array
    inner: Array
    near_mode: float = 1e-4
    by_differences: bool = False

    @cached_property
    def sds(self) -> list[int]:
        return [sd for sd, _ in self.effects]

    def outer(self, size: int) -> Array:
        return np.setdiff1d(np.arange(size), self.inner)

    def precision(self, size: int) -> Array:
        """1 for each latent value, and 0 for every other coordinate."""
        precision = np.zeros(size)
        precision[self.latent] = 1.0
        return precision

    def at(self, point: Array) -> Marginal | None:
        """The approximation at this point's outer coordinates, or None if there is no mode."""
        with np.errstate(all="ignore"):
            return self._at(point.copy(), self.precision(len(point)))

    def predicted(self, at: Marginal, free: Array, values: Array) -> Array:
        """The point with these outer values, and the mode that it would have if the likelihood were quadratic."""
        point, inner = at.point.copy(), self.inner
        point[free] = values
        change, ratios = point - at.point, np.ones(len(point))
        for sd, latent in self.effects:
            ratios[latent], change[sd] = point[sd] / at.point[sd], 0.0
        ratios, precision, informed = ratios[inner], self.precision(len(point))[inner], -at.hessian[inner][:, inner]
        root = _inverse_root(np.diag(precision) + informed * np.outer(ratios, ratios))
        if root is None:
            point[inner] /= np.maximum(ratios, 1.0)
        else:
            pull = informed @ point[inner] + precision * point[inner] + at.hessian[inner] @ change
            point[inner] = root @ (ratios * pull @ root)
        return point

    def hessian(self, at: Marginal, free: Array) -> Array:
        """The marginal Hessian: exact for J, and by differences for the determinant."""
        at = self.at(at.point) or at
        profiled, changes = self.profiled(at)[np.ix_(free, free)], []
        # The step is a hundredth of the smallest error that any coordinate has, given the others.
        step = 1e-2 / np.sqrt(np.clip(np.abs(np.diag(profiled)).max(initial=0.0), 1e2, 1e8))
        for index in free:
            point = at.point.copy()
            point[index] += step
            point[self.inner] += step * at.follow[:, index]
            beside = self.at(point)
            changes.append(np.full(len(free), np.nan) if beside is None else (beside.correction - at.correction)[free])
        bending = np.reshape(changes, profiled.shape) / step
        return profiled + (bending + bending.T) / 2

    def information(self, at: Marginal) -> Array:
        """Observed information for the coefficients, and expected information for the standard deviations."""
        information = -self.profiled(at)
        informed = -at.root @ (at.root.T @ at.hessian[self.inner][:, self.inner])
        positions = [np.searchsorted(self.inner, latent) for _, latent in self.effects]
        products = informed * informed.T
        information[self.sds] = information[:, self.sds] = 0.0
        for (sd, _), rows in zip(self.effects, positions, strict=True):
            sums = products[rows].sum(axis=0)
            information[sd, self.sds] = [2 * sums[columns].sum() for columns in positions] / (
                at.point[sd] * at.point[self.sds]
            )
        return information

    def importance_check(self, at: Marginal, n_draws: int, rng: np.random.Generator) -> tuple[float, float, float]:
        """The exact log-likelihood less the approximate one, its Monte Carlo error, and the effective draws."""
        normals = rng.standard_normal((n_draws // 2, len(self.inner)))
        normals = np.concatenate([normals, -normals, np.zeros((1, len(self.inner)))])
        points = np.tile(at.point, (len(normals), 1))
        points[:, self.inner] += normals @ at.root.T
        with np.errstate(all="ignore"):
            llf = in_batches(lambda batch: self.objective.function(batch, 0.0)[0], points, self.objective.cost)
        joint = np.nan_to_num(llf, nan=-np.inf) - points**2 @ self.precision(len(at.point)) / 2
        weights = np.exp(joint - joint[-1] + (normals**2).sum(axis=1) / 2)[:-1]
        pairs = weights.reshape(2, -1).mean(axis=0)
        se = pairs.std(ddof=1) / np.sqrt(len(pairs)) / pairs.mean()
        return float(np.log(pairs.mean())), float(se), float(weights.sum() ** 2 / (weights**2).sum())

    def profiled(self, at: Marginal) -> Array:
        """The Hessian of J, with the mode following."""
        return at.hessian + at.hessian[:, self.inner] @ at.follow

    def _at(self, point: Array, precision: Array) -> Marginal | None:
        inner, function, cost = self.inner, self.objective.function, self.objective.cost
        differentiate = differences if self.by_differences else derivatives
        best, origin, step = -np.inf, point[inner], np.zeros(len(inner))
        for _ in range(_MOST_STEPS):
            llf, gradient, hessian = differentiate(lambda points: function(points, 0.0), point, cost)
            joint, gradient = llf - precision @ point**2 / 2, gradient - precision * point
            if not (joint > best and np.isfinite(hessian).all()):
                if best == -np.inf:
                    return None
                step = step / 3
                point[inner] = origin + step
                continue
            information = np.diag(precision[inner]) - hessian[inner][:, inner]
            root = _inverse_root(information)
            if root is None:
                curvatures, axes = np.linalg.eigh(information)
                step = axes @ (gradient[inner] @ axes / np.maximum(np.abs(curvatures), 0.3))
            else:
                step = root @ (gradient[inner] @ root)
                if (doubt := float(gradient[inner] @ step)) < self.near_mode:
                    break
            best, origin, step = joint, point[inner], step / max(1.0, np.abs(step).max(initial=0.0) / 4)
            point[inner] = origin + step
        else:
            return None

        if (root**2).sum(axis=1).max(initial=0.0) > _FLAT_VARIANCE:
            return None
        offsets = np.zeros((len(inner), len(point)))
        offsets[:, inner] = _TRACE_STEP * root.T
        around = in_batches(lambda points: function(points, 0.0)[1], point + np.concatenate([offsets, -offsets]), cost)
        trace = (around - (gradient + precision * point)).sum(axis=0) / (2 * _TRACE_STEP**2)
        follow = root @ (root.T @ hessian[inner])
        correction = trace + trace[inner] @ follow
        value = joint + (gradient[inner] / 2 + trace[inner]) @ step + np.log(np.diag(root)).sum()
        if not (np.isfinite(value) and np.isfinite(correction).all()):
            return None
        point[inner] += step
        gradient = gradient + hessian[:, inner] @ step + correction
        return Marginal(point, float(value), gradient, correction, hessian, root, follow, doubt)


def _inverse_root(matrix: Array) -> Array | None:
    """The triangular square root of a matrix's inverse, or None if it is not positive definite."""
    if not matrix.size:
        return matrix
    factor, fault = lapack.dpotrf(matrix)
    return None if fault else lapack.dtrtri(factor)[0]
