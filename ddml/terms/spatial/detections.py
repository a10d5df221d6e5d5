"""The one large term of the spatial model, and the rates that it takes. Both serve one real point at a time."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ddml.arrays import Array
from ddml.core.parts import Term
from ddml.core.problem import Problem
from ddml.design.design import Design, Reals
from ddml.design.formula import LINEAR, SQUARED
from ddml.likelihoods.landscape import Mask
from ddml.likelihoods.spatial import Filter, Rate, Trace, Values, Year
from ddml.likelihoods.terms import Evaluation
from ddml.terms.density.lines import lines_of
from ddml.terms.spatial.survey import MaskedSurvey, Survey

ON_DENSITY = ("phi", "entry")


class LinesOnDensity:
    """Rates differ between animals and cells, so `phi` and `entry` stand as the three coefficients of their lines."""

    def __init__(self, problem: Problem[MaskedSurvey]) -> None:
        self.design = problem.design

    def reals(self, coordinates: Array) -> Reals:
        reals = self.design.reals(coordinates)
        for name, line in lines_of(self.design, ON_DENSITY, coordinates).items():
            reals[name] = np.dstack([line.base, *(line.slopes.get(term, 0 * line.base) for term in (LINEAR, SQUARED))])
        return reals

    def evaluate(self, kernel: Callable[[Reals], Evaluation], coordinates: Array) -> tuple[Array, Array]:
        (llf, gradients), design, parts = kernel(self.reals(coordinates)), self.design, []
        for name, block in design.blocks.items():
            of_block, gradient = design.coordinates_of(name, coordinates), gradients[name]
            if name in ON_DENSITY and block.names:
                base, linear, squared = map(block.to_rows, np.split(gradient, 3, axis=2))
                parts.append(block.predictor.pull_back(of_block, base, {LINEAR: linear, SQUARED: squared}))
            else:
                parts.append(block.pull_back(of_block, design.rows(name, coordinates), gradient))
        return llf, np.concatenate(parts, axis=1)


class Detected(NamedTuple):
    survey: Survey
    mask: Mask
    years: list[Year]
    animals: list[Array]  # the animal in each row of each year, but the first
    design: Design


@dataclass(frozen=True)
class Detections(Term[MaskedSurvey, Detected]):
    """The filter likelihood of all detections. Without a `pool`, recruits arrive as a Poisson process."""

    pool: int | None
    total_time: float

    def statistics(self, data: MaskedSurvey, design: Design) -> Detected:
        return Detected(*data, *data.survey.years(data.mask, self.pool), design)

    def filter(self, statistics: Detected, reals: Reals) -> Filter:
        survey, blocks = statistics.survey, statistics.design.blocks
        phi, entry = (
            Rate(reals[name][0], blocks[name].fixed_cells()[:, 0], name in statistics.design.slopes)
            for name in ON_DENSITY
        )
        habitat = reals["use"].reshape(len(survey.seen), -1)
        exposure = np.zeros(habitat.shape)
        np.add.at(exposure, (survey.effort_year, survey.effort_site), reals["detection"].ravel() * survey.effort)
        kappa, sigma, first = (reals[name].item() if name in reals else 0.0 for name in ("kappa", "sigma", self._first))
        values = Values(kappa, sigma, first, habitat, exposure, phi.line, entry.line)
        return Filter(statistics.mask, statistics.years, self.pool is not None, self.total_time, values, (phi, entry))

    def evaluate(self, statistics: Detected, reals: Reals, barrier: float) -> Evaluation:
        return self.run(self.filter(statistics, reals), statistics.survey, reals)

    def run(self, forward: Filter, survey: Survey, reals: Reals, *, with_gradient: bool = True) -> Evaluation:
        """The filter's part, and those that depend on no animal's centre."""
        detection = reals["detection"].ravel()
        habitat, found = forward.values.habitat[survey.year, survey.site], forward.gradient
        llf = forward.run(with_gradient=with_gradient)
        llf += survey.count @ np.log(self.total_time * (detection * survey.effort)[survey.at] * habitat)
        # Any members of the pool could be the animals that were caught.
        llf += survey.constant + (np.log(self.pool - np.arange(len(survey.ids))).sum() if self.pool else 0.0)
        np.add.at(found.habitat, (survey.year, survey.site), survey.count / habitat)
        d_detection = found.exposure[survey.effort_year, survey.effort_site] * survey.effort
        d_detection += np.bincount(survey.at, survey.count, len(detection)) / detection
        slopes = {"use": found.habitat, "detection": d_detection, "kappa": found.kappa, self._first: found.first}
        slopes |= {"sigma": found.sigma / (forward.values.sigma or 1.0), "phi": found.phi, "entry": found.entry}
        return np.array([llf]), {name: np.reshape(slopes[name], values.shape) for name, values in reals.items()}

    def expectation(self, statistics: Detected, reals: Reals, as_released: bool) -> list[Array]:
        """There are no sufficient statistics, so the Hessian alone shows what is determined."""
        return []

    def saturated(self, data: MaskedSurvey) -> float:
        return np.nan

    def constants(self, data: MaskedSurvey) -> str:
        return str(self.pool)

    @property
    def _first(self) -> str:
        return "psi" if self.pool else "N_first"


def filter_at(problem: Problem[MaskedSurvey], point: Array) -> Filter:
    """The filter, not yet run, with the parameters' values at this point."""
    ((term, statistics),) = problem.terms
    assert isinstance(term, Detections)
    return term.filter(statistics, problem.rates.reals(point[None]))


def traces_at(problem: Problem[MaskedSurvey], point: Array) -> list[Trace]:
    forward = filter_at(problem, point)
    forward.traces, forward.needs_kappa, forward.needs_sigma = [], False, False
    with np.errstate(all="ignore"):
        forward.run()
    return forward.traces
