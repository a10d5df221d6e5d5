"""The doubts about a spatial fit's mask, landscape and pool, and the notes of its summary."""

from collections.abc import Iterator

import numpy as np

from ddml.core.problem import Doubt, Fitted
from ddml.errors import ReliabilityWarning
from ddml.likelihoods.spatial import Filter
from ddml.terms.spatial.bias import corrected_slopes
from ddml.terms.spatial.detections import filter_at
from ddml.terms.spatial.survey import MaskedSurvey

_NEARLY_ALL, _COARSEST, _MOST_AT_EDGE, _NOT_QUITE_SOUND = 0.9, 1.3, 0.3, 1.15
_FEW_ANIMALS = 80


def checks(pool: int | None, fit: Fitted[MaskedSurvey]) -> Iterator[Doubt]:
    if not fit.solution.maximum.converged:
        return
    (survey, mask), forward = fit.problem.data, filter_at(fit.problem, fit.point)
    # An animal's use has the standard deviation sqrt(3) / kappa along each axis.
    if mask.spacing > _COARSEST * (spread := min(3**0.5 / forward.values.kappa.max(), survey.spreads[0])):
        yield (
            ReliabilityWarning,
            f"The mask's spacing of {mask.spacing:g} is coarse beside the {spread:.2g} over which animals range, "
            "which biases kappa and abundance. See mask_check().",
        )
    if (share := _edge_share(forward)) > _MOST_AT_EDGE:
        yield (
            ReliabilityWarning,
            f"Animals centred at the edge of the landscape are caught {share:.0%} as often as those in the best "
            "places. Unless the habitat ends there, abundance and density are wrong: add sites beyond the "
            "detectors, and widen the bounds or the buffer.",
        )
    if not pool:
        return
    layout, values = fit.problem.layout, forward.values
    entry = fit.by_time("entry").values.reshape(len(layout.intervals), -1)[:, layout.strata.code]
    stays_out = (1 - values.first) * np.prod((1 - entry) ** layout.intervals[:, None], axis=0)
    if (used := 1 - stays_out.min()) > _NEARLY_ALL:
        yield (
            ReliabilityWarning,
            f"About {used:.0%} of the pool of {pool} enters{' in one group' * (len(stays_out) > 1)}, so it limits "
            "abundance and mimics density dependence. Use a larger pool, or pool=None.",
        )


def notes(pool: int | None, fit: Fitted[MaskedSurvey]) -> Iterator[str]:
    design, unit = fit.problem.design, f"per member of a pool of {pool}" if pool else "a total"
    survey, mask = fit.problem.data
    yield f"The mask has {mask.valid.sum()} cells, {mask.spacing:g} apart; see mask_check()."
    if mask.spacing > _NOT_QUITE_SOUND * (sound := survey.sound_spacing("sigma" in design.blocks)):
        yield (
            "The captures place centres more closely than this mask can, so kappa may be low, and its interval may "
            f"miss. spacing={sound:.2g} avoids that."
        )
    yield f"Entry is {unit}, not per head of population: a slope of 0 is not density-independent recruitment."
    if n_unknown := np.sum(survey.possible.sum(axis=1) > 1):
        yield f"The group of {n_unknown} animal(s) is unknown. That is taken to say nothing of which it is."
    if design.slopes:
        yield (
            "The objective puts expected for actual local density, so it is an approximate likelihood. "
            "density_test() and bootstrap_errors() do not rest on it."
        )
    for name, indices in design.slopes.items():
        if not fit.solution.curvature.determines(design.to_coefficients[indices]).all():
            yield (
                f"The data do not determine the slope of {name} on density, so its value means nothing. Too few "
                "animals died or entered, or their densities were too alike."
            )
    if "phi" in design.slopes and len(survey.ids) < _FEW_ANIMALS:
        yield "With so few animals, the interval of the slope on survival is a little too narrow."
    if "entry" in design.slopes and "sigma" in design.blocks:
        found = [
            f"{name} is {value:.3g} (std err {se:.2g})"
            for name, (value, se) in fit.remembered(corrected_slopes).items()
            if np.isfinite(value)
        ]
        yield "With dispersal and few recruits, the slope on entry tends to come out too steep." + (
            f" Corrected for that, {', and '.join(found)}; see slopes()." if found else ""
        )


def _edge_share(forward: Filter) -> float:
    """The mean rate of detection from the outermost cells, over that from the best tenth of all, in the worst group."""
    from scipy.ndimage import binary_erosion

    mask, exposure, to_cells = forward.mask, forward.values.exposure.sum(axis=0), forward.products.to_cells
    rates = to_cells(exposure) / (to_cells(np.ones(exposure.shape)) + ~mask.valid)
    edge = mask.valid & ~binary_erosion(mask.valid.reshape(len(mask.y), len(mask.x))).ravel()
    return float(np.max(rates[:, edge].mean(axis=1) / np.quantile(rates[:, mask.valid], 0.9, axis=1)))
