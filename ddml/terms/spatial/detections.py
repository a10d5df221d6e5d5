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
from ddml.likelihoods.landscape import Mask, Needs
from ddml.likelihoods.local_rates import Rate
from ddml.likelihoods.spatial import Filter, Trace, Values, Year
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
            slopes = (line.slopes.get(term, 0 * line.base) for term in (LINEAR, SQUARED))
            reals[name] = np.stack([line.base, *slopes], axis=3)
        return reals

    def evaluate(self, kernel: Callable[[Reals], Evaluation], coordinates: Array) -> tuple[Array, Array]:
        (llf, gradients), design, parts = kernel(self.reals(coordinates)), self.design, []
        for name, block in design.blocks.items():
            of_block, gradient = design.coordinates_of(name, coordinates), gradients[name]
            if name in ON_DENSITY and block.names:
                base, linear, squared = map(block.to_rows, np.moveaxis(gradient, 3, 0))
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
    strata: Array  # that of each group


@dataclass(frozen=True)
class Detections(Term[MaskedSurvey, Detected]):
    """The filter likelihood of all detections. Without a `pool`, recruits arrive as a Poisson process."""

    pool: int | None
    total_time: float

    def statistics(self, data: MaskedSurvey, design: Design) -> Detected:
        return Detected(*data, *data.survey.years(data.mask, self.pool), design, design.blocks["phi"].layout().code)

    def filter(self, statistics: Detected, reals: Reals) -> Filter:
        survey, mask, design, strata = statistics.survey, statistics.mask, statistics.design, statistics.strata
        phi, entry = (
            Rate(reals[name][0][:, strata], design.blocks[name].fixed_cells()[:, strata], name in design.slopes)
            for name in ON_DENSITY
        )
        habitat, appeal = (
            reals[name].reshape(len(strata), len(survey.seen), -1).swapaxes(0, 1) for name in ("use", "centres")
        )
        exposure, rates = (
            np.zeros(habitat.shape),
            reals["detection"].reshape(len(strata), -1).T * survey.effort[:, None],
        )
        np.add.at(exposure.swapaxes(1, 2), (survey.effort_year, survey.effort_site), rates)
        sightings = np.where(survey.possible, 0.0, -np.inf)[np.nonzero(survey.seen)[1]]
        with np.errstate(divide="ignore"):
            logs = np.log(self.total_time * rates[survey.at] * habitat[survey.year, :, survey.site])
        np.add.at(sightings, survey.sighting, survey.count[:, None] * logs)
        first, kappa, sigma, ratio = (
            reals[name][0, 0, strata] if name in reals else np.full(len(strata), float(name == "ratio"))
            for name in (self._first, "kappa", "sigma", "ratio")
        )
        places = (ratio / ratio.sum(), appeal[..., mask.site] * mask.valid)
        values = Values(first, kappa, sigma, *places, habitat, exposure, sightings, phi.line, entry.line)
        forward = Filter(mask, statistics.years, self.pool is not None, self.total_time, values, (phi, entry))
        forward.needs = Needs(centres=bool(design.blocks["centres"].names))
        return forward

    def evaluate(self, statistics: Detected, reals: Reals, barrier: float) -> Evaluation:
        return self.run(self.filter(statistics, reals), statistics, reals)

    def run(self, forward: Filter, statistics: Detected, reals: Reals, *, with_gradient: bool = True) -> Evaluation:
        """The filter's part with the constants, and its gradient in the real values."""
        survey, values, found = statistics.survey, forward.values, forward.gradient
        llf = forward.run(with_gradient=with_gradient)
        # Any members of the pool could be the animals that were caught.
        llf += survey.constant + (np.log(self.pool - np.arange(len(survey.ids))).sum() if self.pool else 0.0)
        counts, detection = survey.count[:, None] * found.sightings[survey.sighting], reals["detection"].ravel()
        d_detection = found.exposure[survey.effort_year, :, survey.effort_site] * survey.effort[:, None]
        d_log_detection, (d_log_use, d_log_centres) = np.zeros(d_detection.shape), np.zeros((2, *found.habitat.shape))
        np.add.at(d_log_detection, survey.at, counts)
        np.add.at(d_log_use.swapaxes(1, 2), (survey.year, survey.site), counts)
        if forward.needs.centres:
            np.add.at(d_log_centres.T, statistics.mask.site, found.centres.T)
        slopes = {
            "use": (found.habitat + _over(d_log_use, values.habitat)).swapaxes(0, 1),
            "centres": _over(d_log_centres.swapaxes(0, 1).ravel(), reals["centres"].ravel()),
            "detection": d_detection.T.ravel() + _over(d_log_detection.T.ravel(), detection),
        }
        groups, d_log_ratio = np.argsort(statistics.strata), found.share - values.share * found.share.sum()
        slopes |= {"phi": found.phi[:, groups], "entry": found.entry[:, groups], self._first: found.first[groups]}
        slopes |= {"kappa": found.kappa[groups], "sigma": _over(found.sigma, values.sigma)[groups]}
        slopes |= {"ratio": d_log_ratio[groups] / reals["ratio"]} if "ratio" in reals else {}
        heights = np.array([-np.inf if np.isnan(llf) else llf])
        return heights, {name: np.reshape(slopes[name], cells.shape) for name, cells in reals.items()}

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


def _over(d_logs: Array, values: Array) -> Array:
    """A value of 0 is fixed, and needs no gradient."""
    return d_logs / np.where(values > 0, values, 1.0)


def filter_at(problem: Problem[MaskedSurvey], point: Array) -> Filter:
    """The filter, not yet run, with the parameters' values at this point."""
    ((term, statistics),) = problem.terms
    assert isinstance(term, Detections)
    return term.filter(statistics, problem.rates.reals(point[None]))


def traces_at(problem: Problem[MaskedSurvey], point: Array, *, with_density: bool = True) -> list[Trace]:
    forward = filter_at(problem, point)
    forward.traces, forward.traces_density, forward.needs = [], with_density, Needs(False, False, False)
    with np.errstate(all="ignore"):
        forward.run()
    return forward.traces
