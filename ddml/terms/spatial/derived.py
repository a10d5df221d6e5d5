"""What follows from a spatial fit: abundance, the densities that animals met, and doubts about its mask and pool."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd

from ddml.arrays import Array
from ddml.core import quantities
from ddml.core.problem import Doubt, Fitted
from ddml.design.formula import LINEAR
from ddml.design.links import LINKS
from ddml.errors import ReliabilityWarning
from ddml.inference.solution import Quantity
from ddml.inference.status import Range
from ddml.likelihoods.landscape import Kernel, Mask
from ddml.likelihoods.spatial import Trace, Values
from ddml.terms.spatial.detections import filter_at, traces_at
from ddml.terms.spatial.survey import MaskedSurvey

_STEP, _NEARLY_ALL, _COARSEST, _MOST_AT_EDGE = 1e-4, 0.9, 1.3, 0.3


def traces(fit: Fitted[MaskedSurvey]) -> list[Trace]:
    return traces_at(fit.problem, fit.point)


def density_moments(fit: Fitted[MaskedSurvey]) -> tuple[float, float]:
    """The mean and standard deviation of local density over the living animals, in all years but the last."""
    years = fit.remembered(traces)[:-1]
    count, total, squares = (sum(np.vdot(year.alive, year.density**power) for year in years) for power in range(3))
    return float(total / count), float(np.sqrt(squares / count - (total / count) ** 2))


def at_mean_density(fit: Fitted[MaskedSurvey], name: str) -> Quantity:
    design, block = fit.problem.design, fit.problem.design.blocks[name]
    if name not in design.slopes:
        return quantities.modelled(design, name)
    rows = pd.DataFrame({"time": fit.problem.layout.times[:-1], LINEAR: fit.remembered(density_moments)[0]})
    rows, shown = (rows, ["time", LINEAR]) if block.spec.needs.time else (rows[:1], [LINEAR])
    quantity = quantities.predicted(design, name, rows, [name], lambda reals: reals[name])
    return replace(quantity, labels=rows[shown], layout=block.layout if len(rows) == 1 else None)


def abundance(fit: Fitted[MaskedSurvey], name: str) -> Quantity:
    """`N`, or `D` for each unit of area."""
    (sizes, slopes, errors), (survey, mask), point = fit.remembered(_sizes), fit.problem.data, fit.point
    scale = 1 / mask.area if name == "D" else 1.0
    return Quantity(
        pd.DataFrame({"time": fit.problem.layout.times}),
        lambda points: scale * (sizes + (points - point) @ slopes),
        Range(unit=scale * sizes.mean()),
        LINKS["log"],
        floor=survey.seen.sum(axis=1) * scale,
        outside_errors=scale * np.diag(errors),
    )


def checks(spacing: float, pool: int | None, fit: Fitted[MaskedSurvey]) -> Iterator[Doubt]:
    if not fit.solution.maximum.converged:
        return
    (survey, mask), values = fit.problem.data, filter_at(fit.problem, fit.point).values
    # An animal's use has the standard deviation sqrt(3) / kappa along each axis.
    if spacing > _COARSEST * (spread := min(3**0.5 / values.kappa, survey.spreads[0])):
        yield (
            ReliabilityWarning,
            f"The mask's spacing of {spacing:g} is coarse beside the {spread:.2g} over which animals range, "
            "which biases kappa and abundance. See mask_check().",
        )
    if (share := _edge_share(mask, values)) > _MOST_AT_EDGE:
        yield (
            ReliabilityWarning,
            f"Animals centred at the edge of the landscape are caught {share:.0%} as often as those in the best "
            "places. Unless the habitat ends there, abundance and density are wrong: add sites beyond the "
            "detectors, and widen the bounds or the buffer.",
        )
    if not pool:
        return
    entry = np.broadcast_to(fit.by_time("entry").values, len(survey.seen) - 1)
    if (used := 1 - (1 - values.first) * np.prod((1 - entry) ** fit.problem.layout.intervals)) > _NEARLY_ALL:
        yield (
            ReliabilityWarning,
            f"About {used:.0%} of the pool of {pool} enters, so it limits abundance and mimics density "
            "dependence. Use a larger pool, or pool=None.",
        )


def notes(spacing: float, pool: int | None, fit: Fitted[MaskedSurvey]) -> Iterator[str]:
    design, unit = fit.problem.design, f"per member of a pool of {pool}" if pool else "a total"
    yield f"The mask has {fit.problem.data.mask.valid.sum()} cells, {spacing:g} apart; see mask_check()."
    yield f"Entry is {unit}, not per head of population: a slope of 0 is not density-independent recruitment."
    if design.slopes:
        yield (
            "The objective puts expected for actual local density, so it is an approximate likelihood. "
            "density_test() and bootstrap_errors() do not rest on it."
        )
    if "entry" in design.slopes and "sigma" in design.blocks:
        yield "With dispersal and few recruits, the slope on entry tends to come out too steep."


def _sizes(fit: Fitted[MaskedSurvey]) -> tuple[Array, Array, Array]:
    """Each year's expected abundance given the data, its derivatives, and its own standard deviation."""
    point, forward, variances = fit.point, filter_at(fit.problem, fit.point), []
    sizes = np.array([trace.alive.sum() for trace in fit.remembered(traces)])
    moved = [
        [trace.alive.sum() for trace in traces_at(fit.problem, point + step)] for step in _STEP * np.eye(len(point))
    ]
    for trace, year in zip(fit.remembered(traces), forward.years, strict=True):
        unseen, *known = trace.alive.sum(axis=1)
        of_unseen = unseen * (1 - unseen / max(year.unseen, 1)) if forward.has_pool else unseen
        variances.append(max(of_unseen + np.sum(np.multiply(known, 1 - np.array(known))), 0.0))
    return sizes, (np.reshape(moved, (len(point), len(sizes))) - sizes) / _STEP, np.sqrt(variances)


def _edge_share(mask: Mask, values: Values) -> float:
    """The mean rate of detection from the outermost cells, over that from the best tenth of all."""
    from scipy.ndimage import binary_erosion

    kernel, shape = Kernel(mask, values.kappa).weights, (len(mask.y), len(mask.x))
    rates = kernel @ values.exposure.sum(axis=0) / (kernel @ np.ones(kernel.shape[1]) + ~mask.valid)
    edge = mask.valid & ~binary_erosion(mask.valid.reshape(shape)).ravel()
    return float(rates[edge].mean() / np.quantile(rates[mask.valid], 0.9))
