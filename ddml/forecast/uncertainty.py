"""Sets of coefficients and past sizes that the data allow, with the slopes on density corrected for bias."""

from functools import partial
from typing import Any, NamedTuple, cast

import numpy as np

from ddml.arrays import Array
from ddml.core.fit import Fit
from ddml.core.plausible import plausible_modes
from ddml.core.problem import Fitted
from ddml.core.stack import laplace_of
from ddml.errors import ModelError, ReliabilityWarning, warn
from ddml.forecast.population import Population, past_mean
from ddml.inference.complex_step import in_batches
from ddml.inference.matrices import dense
from ddml.inference.mixed.sampling import Weighted

_FEWEST_EFFECTIVE = 10
# After the correction for bias, the weight of "no regulation" is near a one-sided p-value, and so is rarely large even
# where that is the truth. In simulation this factor gave it over half the weight in most such studies.
_CAUTION = 4.0


class Sets(NamedTuple):
    """Sizes are by (set, time, group): in animals, and as the model's log sizes."""

    points: Array
    sizes: Array
    log_sizes: Array

    @property
    def mean_log_size(self) -> Array:
        return past_mean(self.log_sizes)

    def log_unit(self, population: Population) -> Array:
        """The log of the number of animals at which the model's log size is 0."""
        return np.log(population.together(self.sizes[:, -1:])) - self.log_sizes[:, -1:]


def plausible_sets(
    population: Population, n_sets: int, rng: np.random.Generator, *, with_density: bool = True, cautious: bool = False
) -> Sets:
    """If `cautious`, the sets in which nothing regulates get more weight, as a forecast needs."""
    fit = population.fit
    modes = fit.remembered(_with_density if with_density else _without_density)
    if modes is None:
        raise ModelError("The uncertainty of this fit could not be traced, so it cannot be projected. Simplify it.")
    if len(modes.weights) > 1 and modes.effective_number < _FEWEST_EFFECTIVE:
        warn(
            "The likelihood is so irregular that few sets of coefficients stand for its uncertainty. The intervals of "
            "the projection may be too narrow. Give the model fewer random effects, as in phi='~1'.",
            ReliabilityWarning,
        )
    if cautious:
        weights = modes.weights * np.where(population.is_regulated(modes.points), 1.0, _CAUTION).mean(axis=1)
        modes = modes._replace(weights=weights / weights.sum())
    sets = _with_sizes(population, modes.drawn(n_sets, rng), rng)
    is_sound = np.isfinite(sets.sizes + sets.log_sizes).all(axis=(1, 2))
    if is_sound.mean() < 0.9:
        raise ModelError("Many coefficients that fit these data give no population size. Simplify the model.")
    return Sets(*(part[np.resize(np.flatnonzero(is_sound), n_sets)] for part in sets))


def known_sets(population: Population, point: Array, n_sets: int) -> Sets:
    """These coefficients without error, and the sizes that the data then give."""
    problem = population.fit.problem
    if len(problem.design.latent):
        if not (mode := laplace_of(problem).at(point[None])).is_found[0]:
            raise ModelError("Under these params the data give no population size. Give values nearer to the fit's.")
        point = mode.point[0]
    return Sets(*(part.repeat(n_sets, axis=0) for part in _with_sizes(population, point[None], None)))


def bias_correction(population: Population, points: Array) -> Array:
    """What is added to the log-likelihood, so that a slope on density is not too steep.

    A short series hugs its own mean, and so seems to return to it. The first term takes that bias out of the score
    (Lancaster 2002). The second is Jeffreys' prior for a series that starts at a given size (Phillips 1991). Both
    depend only on how slowly a departure decays, and grow no further once it does not decay at all.
    """
    mean = past_mean(population.log_sizes(points))
    roots = population.decay(population.average_rates(points), mean)
    roots, overlap = roots / np.maximum(np.abs(roots), 1.0), population.design_overlap
    lags = np.arange(1, len(overlap) + 1)
    of_score = np.einsum("sgrk,kg->s", (roots[..., None] ** lags).real, overlap / lags[:, None])
    squares = np.abs(roots).max(axis=2)[..., None] ** (2 * lags - 2)
    return of_score + np.log((squares @ lags[::-1]).mean(axis=1)) / 2


def _with_sizes(population: Population, points: Array, rng: np.random.Generator | None) -> Sets:
    fit, shape = population.fit, (-1, len(population.times), len(population.groups))
    quantity = fit.quantity("N")
    sizes = in_batches(quantity.function, points, fit.problem.cost).reshape(shape)
    if rng is not None and quantity.outside_errors is not None:
        relative = np.nan_to_num(dense(quantity.outside_errors) / quantity.function(fit.point[None]).reshape(-1, 1))
        normals = rng.standard_normal((len(points), relative.shape[1]))
        sizes = sizes * np.exp(np.sqrt(fit.solution.c_hat) * normals @ relative.T).reshape(shape)
    return Sets(points, np.maximum(sizes, 1e-3), population.log_sizes(points))


def _with_density(fit: Fitted[Any]) -> Weighted | None:
    return _weighted(Population(cast(Fit[Any], fit)), with_density=True)


def _without_density(fit: Fitted[Any]) -> Weighted | None:
    return _weighted(Population(cast(Fit[Any], fit)), with_density=False)


def _weighted(population: Population, *, with_density: bool) -> Weighted | None:
    fit, design = population.fit, population.design
    indices = {name: np.arange(design.size)[design.slices[name]] for name in population.blocks}
    slopes = [
        index
        for name, block in population.blocks.items()
        for span in block.predictor.slope_spans.values()
        for index in indices[name][span]
    ]
    return plausible_modes(
        fit,
        slopes if with_density else [],
        at_zero=[] if with_density else slopes,
        telling=np.concatenate(list(indices.values())).tolist(),
        least_sds=population.demography.least_sds,
        correction=partial(bias_correction, population) if with_density and slopes and population.crowding else None,
        weight=1 / fit.solution.c_hat,
    )
