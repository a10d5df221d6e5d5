"""Studies simulated from a fit, with its releases, its broods and its scale of density."""

from typing import NamedTuple

import numpy as np

from ddml.arrays import Array
from ddml.density.integrated.design import COUNT, RatesOnSize
from ddml.density.lines import lagged, lines_of
from ddml.errors import ModelError

_MOST_TRIES, _MOST_ANIMALS = 50, 1e9
_VITAL = ("phi_juvenile", "phi_adult", "fecundity", "immigration")


class Records(NamedTuple):
    """All the data, on the years of the model."""

    juveniles: Array
    adults: Array
    broods: Array
    fledglings: Array
    counts: Array


def drawn_records(
    design: RatesOnSize, point: Array, initial: int, sex_ratio: float, observed: Records, rng: np.random.Generator
) -> Records:
    """The real population lasted, so one that dies out is drawn again, with new random years."""
    point = point.copy()
    for _ in range(_MOST_TRIES):
        if (sizes := _drawn_sizes(design, point, initial, sex_ratio, rng)) is not None:
            break
        point[design.latent] = rng.standard_normal(len(design.latent))
    else:
        raise ModelError("Simulated populations die out or grow without bound under these coefficients.")
    now, rates = design.density(sizes)[None, :, None], {}
    for name, line in lines_of(design, design.blocks, point[None]).items():
        span = slice(line.base.shape[1])
        rates[name] = design.rate(name, line.at(span, now[:, span], lagged(now)[:, span]), span)[0, :, 0]
    juveniles, adults = (
        _drawn_marray(own.sum(axis=1), rates[first], rates["phi_adult"], rates["p"], rng)
        for own, first in ((observed.juveniles, "phi_juvenile"), (observed.adults, "phi_adult"))
    )
    fledglings = rng.poisson(observed.broods * rates["fecundity"][:, None])
    return Records(
        juveniles, adults, observed.broods, fledglings, design.sizes.drawn(sizes, point[design.slices[COUNT]], rng)
    )


def _drawn_sizes(
    design: RatesOnSize, point: Array, initial: int, sex_ratio: float, rng: np.random.Generator
) -> Array | None:
    lines = lines_of(design, [name for name in _VITAL if name in design.blocks], point[None])
    sizes = np.full(len(design.sizes.counts), float(initial))
    for t in range(len(sizes) - 1):
        now, before = design.density(sizes[[t, max(t - 1, 0)]])
        rates = {name: design.rate(name, line.at(t, now, before), t).item() for name, line in lines.items()}
        gain = sizes[t] * (sex_ratio * rates["fecundity"] * rates["phi_juvenile"] + rates.get("immigration", 0.0))
        if not gain < _MOST_ANIMALS:
            return None
        sizes[t + 1] = rng.poisson(gain) + rng.binomial(int(sizes[t]), rates["phi_adult"])
    return sizes if sizes.all() else None


def _drawn_marray(released: Array, first: Array, phi: Array, p: Array, rng: np.random.Generator) -> Array:
    cells, alive = np.zeros((len(p), len(p) + 1), dtype=np.int64), np.zeros(len(p), dtype=np.int64)
    for t in range(len(p)):
        alive = rng.binomial(alive, phi[t])
        alive[t] = rng.binomial(released[t], first[t])
        cells[:, t] = rng.binomial(alive, p[t])
        alive -= cells[:, t]
    cells[:, -1] = released - cells.sum(axis=1)
    return cells
