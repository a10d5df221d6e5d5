"""Two hidden classes of animals (Pledger 2000), and the order in which they are labelled."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ddml.arrays import Array
from ddml.design.block import Block
from ddml.design.design import Design
from ddml.design.strata import MIXTURE
from ddml.errors import DdmlWarning, ReliabilityWarning
from ddml.models.base import FormulaModel
from ddml.models.results import Results


def has_classes(block: Block) -> bool:
    return MIXTURE in block.spec.needs.variants


def apart(start: Array | float, block: Block) -> Array | float:
    """A start that differs between the classes, since the likelihood has a saddle where they are alike."""
    if not has_classes(block):
        return start
    factor = np.repeat([0.5, 2.0] if block.parameter.is_chance else [0.97, 1.03], block.index.shape[1] // 2)
    return start * factor / (1 - start + start * factor) if block.parameter.is_chance else start * factor


class TwoClasses(FormulaModel):
    """Class 1 is the one with the lower p; or if p has no classes, the lower value of the first parameter that has."""

    @property
    def _has_rivals(self) -> bool:
        return "pi" in self._design.blocks or super()._has_rivals

    def _is_in_order(self, point: Array) -> bool:
        names = sorted(
            (name for name, block in self._design.blocks.items() if has_classes(block)), key=lambda name: name != "p"
        )
        first, second = np.split(self._design.reals(point[None])[names[0]][0], 2, axis=1) if names else np.zeros((2, 1))
        return bool(first.mean() <= second.mean())

    def _problems(self, results: Results) -> Iterator[tuple[type[DdmlWarning], str]]:
        yield from super()._problems(results)
        share = self._design.blocks.get("pi")
        if share and share.n_free < share.n_rows and not self._is_in_order(results._solution.maximum.point):
            yield (
                ReliabilityWarning,
                "With pi fixed, the best fit gives class 1 the higher values. Check which class is which.",
            )

    def _solve(self, start: Array | None, maxiter: int, reml: bool) -> Results:
        fit, design = super()._solve(start, maxiter, reml), self._design
        if self._is_in_order((maximum := fit._solution.maximum).point):
            return fit
        point, objective = _swapped(design, maximum.point), self._objective()
        # Fixed values or an uneven formula already say which class is which.
        if not abs(objective(point)[0] - objective(maximum.point)[0]) < 1e-6:
            return fit
        return self._restored(replace(maximum, point=point, inside=_swapped(design, maximum.inside)), reml)[0]


def _swapped(design: Design, point: Array) -> Array:
    swapped = point.copy()
    for name, block in design.blocks.items():
        predictor, own = block.predictor, swapped[design.slices[name]]
        if name == "pi":
            own[predictor.fixed_span] *= -1
            own[predictor.sd_span.stop :] *= -1
        elif has_classes(block) and block.n_free:
            centred = design.own(name, point[None]) * (
                np.arange(design.own(name, point[None]).size) < predictor.fixed_span.stop
            )
            values, partner = predictor.values(centred)[0], np.arange(block.n_rows + 1)
            partner[block.index] = np.roll(block.index, block.index.shape[1] // 2, axis=1)
            targets = values[np.minimum(partner[: block.n_free], block.n_free - 1)]
            own[predictor.fixed_span] = predictor.coordinates_near(targets)[predictor.fixed_span]
    return swapped
