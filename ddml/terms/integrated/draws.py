"""Studies simulated from a fit, with its releases, its broods and its scale of density."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ddml.arrays import Array
from ddml.core.problem import Problem
from ddml.errors import ModelError
from ddml.terms.density.lines import lines_of
from ddml.terms.integrated.rates import COUNT, RatesOnSize, rates_of
from ddml.terms.integrated.records import Records

_MOST_TRIES, _MOST_ANIMALS = 50, 1e9


def drawn_records(sex_ratio: float, problem: Problem[Records], point: Array, rng: np.random.Generator) -> Records:
    """One study, whose population starts at the first count."""
    (study,) = each_drawn(sex_ratio, problem, point[None], [rng], np.rint(rates_of(problem).sizes.guess[:1]).clip(1))
    if isinstance(study, ModelError):
        raise study
    return study


def each_drawn(
    sex_ratio: float, problem: Problem[Records], points: Array, rngs: Sequence[np.random.Generator], initial: Array
) -> list[Records | ModelError]:
    """The real population lasted, so one that dies out is drawn again, with new random years."""
    rates, design, points, waiting = rates_of(problem), problem.design, points.copy(), list(range(len(rngs)))
    lost = ModelError("Simulated populations die out or grow without bound under these coefficients.")
    records: list[Records | ModelError] = [lost] * len(rngs)
    for _ in range(_MOST_TRIES):
        studies = [_Study.begun(problem.data, int(initial[0]), sex_ratio, rngs[number]) for number in waiting]
        _run_years(rates, points[waiting], studies)
        for number, study in zip(waiting, studies, strict=True):
            if study.has_lasted:
                records[number] = study.records(rates, points[number, design.slices[COUNT]])
            else:
                points[number, design.latent] = study.rng.standard_normal(len(design.latent))
        if not (waiting := [number for number in waiting if records[number] is lost]):
            break
    return records


@dataclass
class _Study:
    """Each kind of data follows the model, but marked animals and followed broods are part of the population.

    Their luck then moves its size too, as in a real study, which biases slopes further than independent data would.
    Arrays of marked animals are by (age at marking, year of release).
    """

    observed: Records
    sex_ratio: float
    rng: np.random.Generator
    sizes: list[int]
    fledglings: list[int]
    released: Array
    alive: Array
    recaptures: Array
    has_lasted: bool = True

    @classmethod
    def begun(cls, observed: Records, initial: int, sex_ratio: float, rng: np.random.Generator) -> "_Study":
        released = np.array([marray.sum(axis=1) for marray in (observed.juveniles, observed.adults)], dtype=np.int64)
        recaptures = np.zeros((*released.shape, len(observed.counts)), dtype=np.int64)
        return cls(observed, sex_ratio, rng, [initial], [], released, np.zeros_like(released), recaptures)

    def live_through(self, t: int, rates: dict[str, float]) -> None:
        rng, size, broods, fecundity = self.rng, self.sizes[t], self.observed.broods.item(t), rates["fecundity"]
        if not (size and max(size, broods) * (1 + fecundity + rates.get("immigration", 0.0)) < _MOST_ANIMALS):
            self.has_lasted = False
            return
        self.fledglings.append(rng.poisson(broods * fecundity))
        if t == self.released.shape[1]:
            return
        young = rng.binomial(self.fledglings[t], self.sex_ratio * min(size / broods, 1) if broods else 0)
        young += rng.poisson(self.sex_ratio * max(size - broods, 0) * fecundity)
        self.alive[1, t], marked_young = self.released[1, t], self.released.item(0, t)
        alive = rng.binomial(self.alive, rates["phi_adult"])
        adults = _survivors(size, int(self.alive.sum()), int(alive.sum()), rates["phi_adult"], rng)
        alive[0, t] = recruited = rng.binomial(marked_young, rates["phi_juvenile"])
        recruits = _survivors(young, marked_young, recruited, rates["phi_juvenile"], rng)
        self.sizes.append(adults + recruits + rng.poisson(size * rates.get("immigration", 0.0)))
        self.recaptures[..., t] = caught = rng.binomial(alive, rates["p"])
        self.alive = alive - caught

    def records(self, rates: RatesOnSize, of_counts: Array) -> Records:
        self.recaptures[..., -1] = self.released - self.recaptures.sum(axis=2)
        counts = rates.sizes.drawn(np.array(self.sizes, dtype=float), of_counts, self.rng)
        juveniles, adults = self.recaptures
        return Records(juveniles, adults, self.observed.broods, np.array(self.fledglings)[:, None], counts)


def _run_years(on_size: RatesOnSize, points: Array, studies: Sequence[_Study]) -> None:
    """The studies go through the years together, so that their rates take one call."""
    lines, n_years = lines_of(on_size.design, on_size.blocks, points), len(on_size.sizes.counts)
    for t in range(n_years):
        before, now = (
            on_size.density(np.array([study.sizes[-min(back, len(study.sizes))] for study in studies])[:, None])
            for back in (2, 1)
        )
        names = list(lines) if t < n_years - 1 else ["fecundity"]
        rates = np.hstack([on_size.rate(name, lines[name].at(t, now, before), t) for name in names])
        for study, values in zip(studies, rates.tolist(), strict=True):
            if study.has_lasted:
                study.live_through(t, dict(zip(names, values, strict=True)))


def _survivors(size: int, marked: int, marked_survivors: int, phi: float, rng: np.random.Generator) -> int:
    """A binomial draw from `size` animals, of which as many as can be are the marked ones."""
    shared = min(size, marked)
    known = rng.hypergeometric(marked_survivors, marked - marked_survivors, shared) if shared else 0
    return int(known + rng.binomial(size - shared, phi))
