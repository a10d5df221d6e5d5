"""Laplace's approximation to a likelihood with standard normal latent values.

With J the log of the joint density and H its negative Hessian in the inner coordinates, the marginal
log-likelihood is J - log det(H) / 2 at their mode. Its gradient needs the trace of H's inverse times the
derivative of H, which is a sum of second differences of J's gradient along a square root of that inverse.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from ddml.arrays import Array
from ddml.inference.complex_step import derivatives, in_batches
from ddml.inference.newton import Objective, climb

_MOST_STEPS, _MOST_HALVINGS = 50, 20
# Below this predicted gain, the rest of the way to the mode is covered by a first-order correction.
_NEAR_MODE = 1e-3
_TRACE_STEP, _HESSIAN_STEP = 1e-2, 1e-3


class Marginal(NamedTuple):
    """The approximation at one value of the outer coordinates. Vectors cover all coordinates."""

    point: Array  # with the inner coordinates at their mode
    value: float
    gradient: Array
    correction: Array  # the part of the gradient that comes from the determinant
    hessian: Array  # of the log-likelihood at the mode, without the latent values' own density
    root: Array  # root @ root.T is the inverse of H
    follow: Array  # how the mode moves with each coordinate


@dataclass(frozen=True)
class Laplace:
    """`effects` pairs each standard deviation's coordinate with those of its latent values.

    `inner` holds the latent values; with REML, it also holds the fixed effects, under a flat density.
    """

    objective: Objective
    effects: Sequence[tuple[int, Array]]
    inner: Array

    @property
    def sds(self) -> list[int]:
        return [sd for sd, _ in self.effects]

    def outer(self, size: int) -> Array:
        return np.setdiff1d(np.arange(size), self.inner)

    def precision(self, size: int) -> Array:
        """1 for each latent value, and 0 for every other coordinate."""
        precision = np.zeros(size)
        for _, latent in self.effects:
            precision[latent] = 1.0
        return precision

    def at(self, point: Array) -> Marginal | None:
        """The approximation at this point's outer coordinates, or None if there is no mode."""
        with np.errstate(all="ignore"):
            return self._at(point.copy(), self.precision(len(point)))

    def maximize(self, start: Array, free: Array, tolerance: float, maxiter: int) -> tuple[Marginal | None, bool, int]:
        """The maximum over the `free` coordinates, whether it converged, and the steps that it took."""
        surface = _Surface(self, start, free)
        end = climb(surface, start[free], tolerance, maxiter)
        return surface.seen.get(end.point.tobytes()), end.converged, end.iterations

    def hessian(self, at: Marginal, free: Array) -> Array:
        """The marginal Hessian: exact for J, and by differences for the determinant."""
        changes = []
        for index in free:
            point = at.point.copy()
            point[index] += _HESSIAN_STEP
            point[self.inner] += _HESSIAN_STEP * at.follow[:, index]
            beside = self.at(point)
            changes.append(np.full(len(free), np.nan) if beside is None else (beside.correction - at.correction)[free])
        bending = np.reshape(changes, (len(free), len(free))) / _HESSIAN_STEP
        return self._profiled(at)[np.ix_(free, free)] + (bending + bending.T) / 2

    def rough_hessian(self, at: Marginal) -> Array:
        """The marginal Hessian if H changed only by the scale of each standard deviation."""
        hessian, inverse = self._profiled(at), at.root @ at.root.T
        informed = -inverse @ at.hessian[np.ix_(self.inner, self.inner)]
        members = np.array([np.isin(self.inner, latent) for _, latent in self.effects], dtype=float)
        if len(members):
            bending = 2 * members @ (inverse * informed) @ members.T - np.diag(members @ np.diag(informed))
            scales = at.point[self.sds]
            hessian[np.ix_(self.sds, self.sds)] -= (
                bending
                / np.maximum(np.abs(np.outer(scales, scales)), 1e-300)
                * np.outer(np.sign(scales), np.sign(scales))
            )
        return hessian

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

    def _profiled(self, at: Marginal) -> Array:
        return at.hessian + at.hessian[:, self.inner] @ at.follow

    def _at(self, point: Array, precision: Array) -> Marginal | None:
        inner, function, cost = self.inner, self.objective.function, self.objective.cost
        for _ in range(_MOST_STEPS):
            llf, gradient, hessian = derivatives(lambda points: function(points, 0.0), point, cost)
            joint, gradient = llf - precision @ point**2 / 2, gradient - precision * point
            if not (np.isfinite(joint) and np.isfinite(hessian).all()):
                return None
            information = np.diag(precision[inner]) - hessian[inner][:, inner]
            root = _inverse_root(information)
            if root is None:
                curvatures, axes = np.linalg.eigh(information)
                step = axes @ (gradient[inner] @ axes / np.maximum(np.abs(curvatures), 0.1))
            else:
                step = root @ (gradient[inner] @ root)
                if gradient[inner] @ step < _NEAR_MODE:
                    break
            if not self._ascend(point, step, joint, precision):
                return None
        else:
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
        return Marginal(point, float(value), gradient, correction, hessian, root, follow)

    def _ascend(self, point: Array, step: Array, joint: float, precision: Array) -> bool:
        """Move the point's inner coordinates uphill, if any part of the step leads there."""
        step = step / max(1.0, np.abs(step).max() / 4)
        for halving in range(_MOST_HALVINGS):
            trial = point.copy()
            trial[self.inner] += step * 0.5**halving
            if self.objective(trial)[0] - precision @ trial**2 / 2 > joint:
                point[:] = trial
                return True
        return False


class _Surface:
    """The marginal likelihood as `climb` sees it. Each search for a mode starts from the last accepted one."""

    barrier = 0.0

    def __init__(self, laplace: Laplace, start: Array, free: Array) -> None:
        self._laplace, self._start, self._free = laplace, start, free
        self._base: Marginal | None = None
        self._last: tuple[Marginal, Array] | None = None
        self._missed = np.zeros((len(free), len(free)))
        self.seen: dict[bytes, Marginal] = {}

    def __call__(self, point: Array) -> tuple[float, Array]:
        origin = self._start if self._base is None else self._base.point
        guess = origin.copy()
        guess[self._free] = point
        plain = guess.copy()
        if self._base is not None:
            guess[self._laplace.inner] += self._base.follow @ (guess - origin)
        found = self._laplace.at(guess)
        if found is None and self._base is not None:
            found = self._laplace.at(plain)
        if found is None:
            return -np.inf, np.zeros(len(point))
        self.seen[point.tobytes()] = found
        return found.value, found.gradient[self._free]

    def hessian(self, point: Array) -> Array:
        before, self._base = self._base, self.seen.get(point.tobytes())
        if self._base is None:
            return np.full(self._missed.shape, np.nan)
        rough = self._laplace.rough_hessian(self._base)[np.ix_(self._free, self._free)]
        if before is not None and self._last is not None:
            # Powell's secant update learns what the rough Hessian misses, from short steps.
            step = (self._base.point - before.point)[self._free]
            if 1e-6 < (length := step @ step) < 0.1:
                change = (self._base.gradient - before.gradient)[self._free]
                error = change - ((rough + self._last[1]) / 2 + self._missed) @ step
                self._missed += (np.outer(error, step) + np.outer(step, error)) / length
                self._missed -= (error @ step) * np.outer(step, step) / length**2
        self._last = self._base, rough
        return rough + self._missed


def _inverse_root(matrix: Array) -> Array | None:
    """The triangular square root of a matrix's inverse, or None if it is not positive definite."""
    if not matrix.size:
        return matrix
    factor, fault = lapack.dpotrf(matrix)
    return None if fault else lapack.dtrtri(factor)[0]
