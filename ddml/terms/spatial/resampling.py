"""Refits of the spatial model to studies simulated from it. They start warm, and borrow the Hessian of the real fit."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ddml.arrays import Array
from ddml.core.problem import Fitted, Problem
from ddml.errors import ModelError
from ddml.inference.newton import Climb
from ddml.inference.quasi_newton import quasi_climb
from ddml.terms.density.null import signed_roots
from ddml.terms.spatial.surface import Surface
from ddml.terms.spatial.survey import MaskedSurvey

_TOLERANCE, _MOST_STEPS = 2e-3, 80
# About how many gradients the two refits of one resample take.
GRADIENTS_A_RESAMPLE = 16


@dataclass(frozen=True)
class SpatialNull:
    """With nothing held, it is the fit itself."""

    problem: Problem[MaskedSurvey]
    hessian: Array
    held: dict[int, float]
    truth: Array
    root: float = np.nan
    lead: float = 0.0
    # One study's arrays already fill the processor's cache.
    stack_size = 1

    @classmethod
    def fitted(cls, fit: Fitted[MaskedSurvey], held: dict[int, float]) -> SpatialNull | None:
        full, start = fit.solution.maximum, fit.point.copy()
        start[list(held)] = list(held.values())
        unfitted = cls(fit.problem, full.hessian, held, full.point)
        null = unfitted._climb(Surface(fit.problem), start, held, 1e-4)
        root = float(signed_roots(np.array(full.llf - null.value), full.point, held))
        return replace(unfitted, truth=null.point, root=root, lead=null.value - full.llf) if null.converged else None

    def resamples(self, seeds: Sequence[np.random.SeedSequence]) -> Array:
        return np.array([self._resample(seed) for seed in seeds])

    def _resample(self, seed: np.random.SeedSequence) -> float:
        if (drawn := self._drawn(seed)) is None or not (null := self._climb(drawn, self.truth, self.held)).converged:
            return np.nan
        full = self._climb(drawn, null.point, {})
        return (
            float(signed_roots(np.array(full.value - null.value), full.point, self.held)) if full.converged else np.nan
        )

    def refitted(self, seed: np.random.SeedSequence) -> Array | None:
        drawn = self._drawn(seed)
        return end.point if drawn is not None and (end := self._climb(drawn, self.truth, {})).converged else None

    def _drawn(self, seed: np.random.SeedSequence) -> Surface | None:
        try:
            return Surface(self.problem.with_data(self.problem.simulate(self.truth, np.random.default_rng(seed))))
        except ModelError:
            return None

    def _climb(self, surface: Surface, start: Array, held: dict[int, float], tolerance: float = _TOLERANCE) -> Climb:
        free = np.setdiff1d(np.arange(len(start)), list(held))
        return quasi_climb(surface, start, self.hessian, free, tolerance, _MOST_STEPS)
