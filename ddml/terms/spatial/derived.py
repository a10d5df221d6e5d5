"""What follows from a spatial fit: abundance, the shares of the groups, and the densities that animals met."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy.linalg import block_diag

from ddml.arrays import Array
from ddml.core import quantities
from ddml.core.layout import at_times
from ddml.core.problem import Fitted
from ddml.design.formula import LINEAR
from ddml.design.layout import Layout
from ddml.design.links import LINKS
from ddml.inference.solution import Quantity
from ddml.inference.status import Range
from ddml.likelihoods.spatial import Trace
from ddml.terms.spatial.detections import ON_DENSITY, filter_at, traces_at
from ddml.terms.spatial.survey import MaskedSurvey

_STEP, _WORTH_COARSENING = 1e-4, 1.15


def quantities_of(has_groups: bool) -> dict[str, Callable[[Fitted[MaskedSurvey], str], Quantity]]:
    found = dict.fromkeys(ON_DENSITY, at_mean_density) | dict.fromkeys("ND", abundance)
    return found | ({"N_total": abundance, "D_total": abundance, "share": share} if has_groups else {})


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
    layout, needs = fit.problem.layout, block.spec.needs
    classes, starts = layout.labels(columns=needs.columns), layout.times[:-1]
    rows = at_times(classes, starts if needs.time else starts[:1]).assign(
        **{LINEAR: fit.remembered(density_moments)[0]}
    )
    cells = np.add.outer(np.arange(len(starts)) * len(classes) * needs.time, layout.classes(needs.columns))
    return replace(
        quantities.predicted(design, name, rows, [name], lambda reals: reals[name]),
        labels=rows if needs.time else rows.drop(columns="time"),
        layout=lambda: Layout(cells[:, None], layout.strata.code),
    )


def share(fit: Fitted[MaskedSurvey], name: str) -> Quantity:
    """Each group's expected share of the pool, and so of the animals at first."""

    def shares(points: Array) -> Array:
        ratios = fit.problem.design.reals(points)["ratio"][:, 0, fit.problem.layout.strata.code]
        return ratios / ratios.sum(axis=1, keepdims=True)

    groups = fit.problem.layout.labels(columns=list(fit.problem.data.survey.groups))
    cells = np.arange(len(groups))
    return Quantity(groups, shares, Range(True), LINKS["logit"], layout=lambda: Layout(cells[None, None], cells))


def abundance(fit: Fitted[MaskedSurvey], name: str) -> Quantity:
    """`N`, or `D` for each unit of area; by group, or in total."""
    (sizes, slopes, errors), (survey, mask), point = fit.remembered(_sizes), fit.problem.data, fit.point
    columns = [] if name.endswith("total") else list(survey.groups)
    members = np.eye(len(survey.groups)) if columns else np.ones((len(survey.groups), 1))
    # An animal of unknown group is sure to count only in the total.
    sure = survey.seen @ (survey.possible @ members == survey.possible.sum(axis=1, keepdims=True)).astype(float)
    scale = 1 / mask.area if name.startswith("D") else 1.0
    sums = scale * np.kron(np.eye(len(survey.seen)), members)
    return Quantity(
        fit.problem.layout.labels(fit.problem.layout.times, columns),
        lambda points: (sizes + (points - point) @ slopes) @ sums,
        Range(unit=(sizes @ sums).mean()),
        LINKS["log"],
        floor=sure.ravel() * scale,
        outside_errors=sums.T @ errors,
    )


def _sizes(fit: Fitted[MaskedSurvey]) -> tuple[Array, Array, Array]:
    """Expected abundance by year and group given the data, its derivatives, and a root of its own covariance."""

    def sizes_of(years: list[Trace]) -> Array:
        return np.concatenate([trace.alive.sum(axis=(0, 2)) for trace in years])

    point, forward, roots = fit.point, filter_at(fit.problem, fit.point), []
    sizes, (survey, mask) = sizes_of(fit.remembered(traces)), fit.problem.data
    problem, centre = fit.problem, sizes
    # The derivatives need no mask that is much finer than the animals' ranges.
    if survey.widest_spacing > _WORTH_COARSENING * mask.spacing:
        problem = problem.with_data(
            MaskedSurvey(survey, survey.mask(survey.widest_spacing, forward.values.kappa.min()))
        )
        centre = sizes_of(traces_at(problem, point, with_density=False))
    moved = [sizes_of(traces_at(problem, point + step, with_density=False)) for step in _STEP * np.eye(len(point))]
    for trace, year in zip(fit.remembered(traces), forward.years, strict=True):
        # Each animal is alive in one group, or not at all. Without a pool, the unseen are Poisson.
        chances = trace.alive.sum(axis=2)
        weights = np.append(forward.has_pool / max(year.unseen, 1), np.ones(len(chances) - 1))
        variances, axes = np.linalg.eigh(np.diag(chances.sum(axis=0)) - chances.T * weights @ chances)
        roots.append(axes * np.sqrt(np.maximum(variances, 0.0)))
    return sizes, (np.reshape(moved, (len(point), len(sizes))) - centre) / _STEP, block_diag(*roots)
