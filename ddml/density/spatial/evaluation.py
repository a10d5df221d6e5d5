"""From the coordinates of the spatial model to its filter, and back."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ddml.arrays import Array
from ddml.density.lines import lines_of
from ddml.density.spatial.survey import Survey
from ddml.design.design import Design, Reals
from ddml.design.formula import LINEAR, SQUARED
from ddml.likelihoods.landscape import Mask
from ddml.likelihoods.spatial import Filter, Rate, Trace, Values, Year

ON_DENSITY = ("phi", "entry")


@dataclass(frozen=True)
class Evaluation:
    """The objective of one data set on one mask."""

    design: Design
    survey: Survey
    mask: Mask
    pool: int | None
    total_time: float

    @cached_property
    def layout(self) -> tuple[list[Year], list[Array]]:
        return self.survey.years(self.mask, self.pool)

    @property
    def first_name(self) -> str:
        return "psi" if self.pool else "N_first"

    def parameters(self, point: Array) -> tuple[Reals, Values, tuple[Rate, Rate]]:
        reals, survey, rates = self.design.reals(point[None]), self.survey, []
        for name, line in lines_of(self.design, ON_DENSITY, point[None]).items():
            parts = [line.base, *(line.slopes.get(term, 0 * line.base) for term in (LINEAR, SQUARED))]
            rates.append(
                Rate(np.concatenate(parts, axis=2)[0], self.design.blocks[name].fixed_cells()[:, 0], bool(line.slopes))
            )
        habitat = reals["use"].reshape(len(survey.seen), -1)
        exposure = np.zeros(habitat.shape)
        np.add.at(exposure, (survey.effort_year, survey.effort_site), reals["detection"].ravel() * self._effort)
        kappa, sigma, first = (
            reals[name].item() if name in reals else 0.0 for name in ("kappa", "sigma", self.first_name)
        )
        return reals, Values(kappa, sigma, first, habitat, exposure, rates[0].line, rates[1].line), (rates[0], rates[1])

    def __call__(self, point: Array) -> tuple[float, Array]:
        """The value, which is minus infinity if it cannot be computed, and the gradient."""
        with np.errstate(all="ignore"):
            value, gradient = self._evaluate(point)
        return (value if np.isfinite(value) and np.isfinite(gradient).all() else -np.inf), gradient

    def traces(self, point: Array) -> list[Trace]:
        own = self._filter(*self.parameters(point)[1:])
        own.traces = []
        with np.errstate(all="ignore"):
            own.run()
        return own.traces

    @property
    def _effort(self) -> Array:
        return self.survey.data._effort["effort"].to_numpy()

    def _filter(self, values: Values, rates: tuple[Rate, Rate]) -> Filter:
        return Filter(self.mask, self.layout[0], self.pool is not None, self.total_time, values, rates)

    def _evaluate(self, point: Array) -> tuple[float, Array]:
        (reals, values, rates), survey, design = self.parameters(point), self.survey, self.design
        own, detection = self._filter(values, rates), reals["detection"].ravel()
        at_captures = self.total_time * (detection * self._effort)[survey.at] * values.habitat[survey.year, survey.site]
        llf, found = own.run() + survey.count @ np.log(at_captures) + survey.constant, own.gradient
        if self.pool:
            # Any members of the pool could be the animals that were caught.
            llf += np.log(self.pool - np.arange(len(survey.ids))).sum()
        np.add.at(found.habitat, (survey.year, survey.site), survey.count / values.habitat[survey.year, survey.site])
        d_detection = found.exposure[survey.effort_year, survey.effort_site] * self._effort
        d_detection += np.bincount(survey.at, survey.count, len(detection)) / detection
        gradients = {"use": found.habitat, "detection": d_detection, "kappa": found.kappa, self.first_name: found.first}
        gradients |= {"sigma": found.sigma / (values.sigma or 1.0), "phi": found.phi, "entry": found.entry}
        parts = []
        for name, block in design.blocks.items():
            coordinates, gradient = design.own(name, point[None]), np.asarray(gradients[name])
            if name in ON_DENSITY and block.names:
                base, *slopes = (block.to_rows(column[None, :, None]) for column in gradient.T)
                parts.append(
                    block.predictor.pull_back(coordinates, base, dict(zip((LINEAR, SQUARED), slopes, strict=True)))
                )
            else:
                parts.append(block.pull_back(coordinates, design.rows(name, point[None]), gradient.reshape(1, 1, -1)))
        return float(llf), np.concatenate(parts, axis=1)[0]
