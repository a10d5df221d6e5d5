"""Studies simulated from a fit, with its releases, its broods and its scale of density."""

import numpy as np

from ddml.arrays import Array
from ddml.core.problem import Problem
from ddml.errors import ModelError
from ddml.terms.density.lines import lines_of
from ddml.terms.integrated.rates import COUNT, RatesOnSize, rates_of
from ddml.terms.integrated.records import Records

_MOST_TRIES, _MOST_ANIMALS = 50, 1e9


def drawn_records(
    sex_ratio: float, problem: Problem[Records], point: Array, rng: np.random.Generator, initial: Array | None = None
) -> Records:
    """The real population lasted, so one that dies out is drawn again, with new random years.

    By default it starts at the first count.
    """
    rates, design = rates_of(problem), problem.design
    first = int(max(np.rint(rates.sizes.guess[0]), 1) if initial is None else initial[0])
    point = point.copy()
    for _ in range(_MOST_TRIES):
        if (records := _drawn_years(rates, point, first, sex_ratio, problem.data, rng)) is not None:
            return records
        point[design.latent] = rng.standard_normal(len(design.latent))
    raise ModelError("Simulated populations die out or grow without bound under these coefficients.")


def _drawn_years(
    on_size: RatesOnSize, point: Array, initial: int, sex_ratio: float, observed: Records, rng: np.random.Generator
) -> Records | None:
    """Each kind of data follows the model, but marked animals and followed broods are part of the population.

    Their luck then moves its size too, as in a real study, which biases slopes further than independent data would.
    """
    lines, n_years = lines_of(on_size.design, on_size.blocks, point[None]), len(observed.counts)
    sizes, fledglings = np.full(n_years, initial), np.zeros_like(observed.broods, dtype=np.int64)
    released = np.array([marray.sum(axis=1) for marray in (observed.juveniles, observed.adults)], dtype=np.int64)
    cells, alive = np.zeros((2, n_years - 1, n_years), dtype=np.int64), np.zeros_like(released)
    for t in range(n_years):
        now, before = on_size.density(sizes[[t, max(t - 1, 0)]])
        names = lines if t < n_years - 1 else ["fecundity"]
        rates = {name: on_size.rate(name, lines[name].at(t, now, before), t).item() for name in names}
        size, broods, fecundity = int(sizes[t]), observed.broods[t, 0], rates["fecundity"]
        if not (size and max(size, broods) * (1 + fecundity + rates.get("immigration", 0.0)) < _MOST_ANIMALS):
            return None
        fledglings[t] = rng.poisson(broods * fecundity)
        if t == n_years - 1:
            break
        young = rng.binomial(fledglings[t, 0], sex_ratio * min(size / broods, 1) if broods else 0)
        young += rng.poisson(sex_ratio * max(size - broods, 0) * fecundity)
        alive[1, t] = released[1, t]
        marked, alive = alive.sum(), rng.binomial(alive, rates["phi_adult"])
        adults = _survivors(size, marked, alive.sum(), rates["phi_adult"], rng)
        alive[0, t] = rng.binomial(released[0, t], rates["phi_juvenile"])
        recruits = _survivors(young, released[0, t], alive[0, t], rates["phi_juvenile"], rng)
        sizes[t + 1] = adults + recruits + rng.poisson(size * rates.get("immigration", 0.0))
        cells[..., t] = rng.binomial(alive, rates["p"])
        alive -= cells[..., t]
    cells[..., -1] = released - cells.sum(axis=2)
    counts = on_size.sizes.drawn(sizes.astype(float), point[on_size.design.slices[COUNT]], rng)
    return Records(cells[0], cells[1], observed.broods, fledglings, counts)


def _survivors(size: int, marked: int, marked_survivors: int, phi: float, rng: np.random.Generator) -> int:
    """A binomial draw from `size` animals, of which as many as can be are the marked ones."""
    shared = min(size, marked)
    known = rng.hypergeometric(marked_survivors, marked - marked_survivors, shared) if shared else 0
    return int(known + rng.binomial(size - shared, phi))
