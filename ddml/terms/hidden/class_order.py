"""The search among two hidden classes (Pledger 2000), whose labels can be swapped.

Class 1 is the one with the lower p; or if p has no classes, the lower value of the first parameter that has.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ddml.arrays import Array
from ddml.core.problem import Description, Doubt, Fitted, Problem, Starts
from ddml.design.design import Design
from ddml.errors import ReliabilityWarning
from ddml.inference.maximum import Maximum
from ddml.terms.captures.data import Captures
from ddml.terms.hidden.classes import has_classes


def with_two_classes(description: Description[Captures]) -> Description[Captures]:
    """The share `pi` of the first class, and what a search must know of the two."""
    description = description.adding(formulas={"pi": description.formulas.get("pi", "~1")}, checks=[_check_order])
    return description.searching(starts=[_apart], is_multimodal=True, relabelled=_in_order)


def _apart(problem: Problem[Captures], caution: int | None, earlier: Starts) -> Starts:
    """Starts that differ between the classes, since the likelihood has a saddle where they are alike."""
    starts: Starts = {"pi": 0.5}
    for name, block in problem.design.blocks.items():
        if has_classes(block):
            is_chance, start = block.parameter.is_chance, earlier[name]
            factor = np.repeat([0.5, 2.0] if is_chance else [0.97, 1.03], block.index.shape[1] // 2)
            starts[name] = start * factor / (1 - start + start * factor) if is_chance else start * factor
    return starts


def _is_in_order(design: Design, point: Array) -> bool:
    names = sorted((name for name, block in design.blocks.items() if has_classes(block)), key=lambda name: name != "p")
    first, second = np.split(design.reals(point[None])[names[0]][0], 2, axis=1) if names else np.zeros((2, 1))
    return bool(first.mean() <= second.mean())


def _check_order(fit: Fitted[Captures]) -> Iterator[Doubt]:
    share = fit.problem.design.blocks["pi"]
    if share.n_free < share.n_rows and not _is_in_order(fit.problem.design, fit.point):
        yield (
            ReliabilityWarning,
            "With pi fixed, the best fit gives class 1 the higher values. Check which class is which.",
        )


def _in_order(problem: Problem[Captures], maximum: Maximum) -> Maximum:
    design, objective = problem.design, problem.objective
    if _is_in_order(design, maximum.point):
        return maximum
    point = _swapped(design, maximum.point)
    # Fixed values or an uneven formula already say which class is which.
    if not abs(objective(point)[0] - objective(maximum.point)[0]) < 1e-6:
        return maximum
    return replace(maximum, point=point, inside=_swapped(design, maximum.inside))


def _swapped(design: Design, point: Array) -> Array:
    swapped = point.copy()
    for name, block in design.blocks.items():
        predictor, coordinates = block.predictor, swapped[design.slices[name]]
        if name == "pi":
            coordinates[predictor.fixed_span] *= -1
            coordinates[predictor.sd_span.stop :] *= -1
        elif has_classes(block) and block.n_free:
            centred = design.coordinates_of(name, point[None]).copy()
            centred[:, predictor.fixed_span.stop :] = 0.0
            values, partner = predictor.values(centred)[0], np.arange(block.n_rows + 1)
            partner[block.index] = np.roll(block.index, block.index.shape[1] // 2, axis=1)
            targets = values[np.minimum(partner[: block.n_free], block.n_free - 1)]
            coordinates[predictor.fixed_span] = predictor.coordinates_near(targets)[predictor.fixed_span]
    return swapped
