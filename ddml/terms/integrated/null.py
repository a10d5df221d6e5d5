"""The population that a test of density simulates."""

from collections.abc import Callable, Collection
from dataclasses import replace
from functools import partial

import numpy as np

from ddml.arrays import Array
from ddml.core.problem import Fitted, Problem
from ddml.terms.density.null import LaplaceNull, Population
from ddml.terms.integrated.draws import each_drawn
from ddml.terms.integrated.rates import COUNT, has_count_error
from ddml.terms.integrated.records import Dynamics, Records
from ddml.terms.integrated.share import counted_share
from ddml.terms.integrated.sizes import Sizes


def fitted_null(
    dynamics: Dynamics,
    fit: Fitted[Records],
    held: dict[int, float],
    statistic: Callable[[Problem[Records], Array], float] | None = None,
) -> LaplaceNull[Records] | None:
    """Studies are fitted as the real one was. They are drawn from the whole population, if the counts are a share."""
    share = counted_share(fit)
    draw, drift = partial(each_drawn, dynamics.sex_ratio, share), partial(_drift, dynamics)
    population = Population(_first_sizes, draw, drift, _noisy_sds, keeps_latent=False)
    if (null := LaplaceNull.fitted(population, fit, held, statistic)) is None or share == 1:
        return null
    truth, sd = null.truth.copy(), fit.problem.design.slices[COUNT].start
    truth[sd] = max(truth[sd], Sizes.binomial_sd(share))
    return replace(null, truth=truth)


def _noisy_sds(problem: Problem[Records], held: Collection[int]) -> list[int]:
    """Error in the counts mimics regulation, and a rate's own noise biases its slope."""
    design = problem.design
    tested = [name for name, slopes in design.slopes.items() if slopes[0] in held]
    of_counts = [design.slices[COUNT].start] * has_count_error(design)
    return of_counts + (design.sds_of(tested[0]) if len(tested) == 1 else [])


def _first_sizes(problem: Problem[Records], point: Array) -> Array:
    return np.asarray(problem.rates.reals(point[None])["N"][0, 0])


def _drift(dynamics: Dynamics, problem: Problem[Records], points: Array) -> Array:
    reals = problem.rates.reals(points)
    return np.log(dynamics.gain(reals) + reals["phi_adult"]).sum(axis=1)
