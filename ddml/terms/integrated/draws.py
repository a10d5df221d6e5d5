"""Studies simulated from a fit, with its releases, its broods and its scale of density."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from ddml.arrays import Array
from ddml.core.problem import Problem
from ddml.errors import ModelError
from ddml.terms.density.lines import lines_of
from ddml.terms.integrated.rates import COUNT, RatesOnSize, rates_of
from ddml.terms.integrated.records import Records
from ddml.terms.integrated.scale import DensityScale

_MOST_TRIES, _MOST_ANIMALS = 50, 1e9
# Below this size or count a normal error can reach 0, where the likelihood has no bound, and no fit can be made.
_FEWEST_TO_FIT, _LEAST_COUNT = 5, 2


def drawn_records(sex_ratio: float, problem: Problem[Records], point: Array, rng: np.random.Generator) -> Records:
    """One study, whose population starts at the first count."""
    initial = rates_of(problem).sizes.guess[:1]
    (study,) = each_drawn(sex_ratio, 1.0, problem, point[None], [rng], initial, fewest=0)
    if isinstance(study, ModelError):
        raise study
    return study


def each_drawn(
    sex_ratio: float,
    share: float,
    problem: Problem[Records],
    points: Array,
    rngs: Sequence[np.random.Generator],
    initial: Array,
    fewest: float = _FEWEST_TO_FIT,
) -> list[Records | ModelError]:
    """The real population lasted, so one that dies out is drawn again, with new random years.

    So is one that falls to `fewest`, unless the real one came near that too.
    """
    fewest = min(fewest, rates_of(problem).sizes.guess.min() / 2, initial[0] / 2)
    rates, design, points, waiting = rates_of(problem), problem.design, points.copy(), list(range(len(rngs)))
    lost = ModelError("Simulated populations die out or grow without bound under these coefficients.")
    records: list[Records | ModelError] = [lost] * len(rngs)
    least_count = min(fewest, _LEAST_COUNT) * (rates.sizes.error == "normal")
    for _ in range(_MOST_TRIES):
        studies = [_Study.begun(problem.data, initial[0], sex_ratio, share, rngs[number]) for number in waiting]
        _run_years(rates, points[waiting], studies)
        for number, study in zip(waiting, studies, strict=True):
            has_lasted = study.has_lasted and min(study.sizes) * share > fewest
            drawn = study.records(rates, points[number, design.slices[COUNT]]) if has_lasted else None
            if drawn is not None and not np.any(drawn.counts < least_count):
                records[number] = drawn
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
    share: float  # of the animals that are counted
    rng: np.random.Generator
    sizes: list[int]
    fledglings: list[int]
    released: Array
    alive: Array
    recaptures: Array
    has_lasted: bool = True

    @classmethod
    def begun(
        cls, observed: Records, initial: float, sex_ratio: float, share: float, rng: np.random.Generator
    ) -> "_Study":
        released = np.array([marray.sum(axis=1) for marray in (observed.juveniles, observed.adults)], dtype=np.int64)
        recaptures = np.zeros((*released.shape, len(observed.counts)), dtype=np.int64)
        first = max(round(initial / share), 1)
        return cls(observed, sex_ratio, share, rng, [first], [], released, np.zeros_like(released), recaptures)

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
        counts = rates.sizes.drawn(self.share * np.array(self.sizes), of_counts, self.rng)
        juveniles, adults = self.recaptures
        return Records(juveniles, adults, self.observed.broods, np.array(self.fledglings)[:, None], counts)


def _run_years(on_size: RatesOnSize, points: Array, studies: Sequence[_Study]) -> None:
    """The studies go through the years together, so that their rates take one call."""
    lines, n_years = lines_of(on_size.design, on_size.blocks, points), len(on_size.sizes.counts)
    for t in range(n_years):
        terms = on_size.term_values(partial(_density_before, on_size.scale, studies))
        names = list(lines) if t < n_years - 1 else ["fecundity"]
        rates = np.hstack([on_size.rate(name, lines[name].with_terms(t, terms.__getitem__), t) for name in names])
        for study, values in zip(studies, rates.tolist(), strict=True):
            if study.has_lasted:
                study.live_through(t, dict(zip(names, values, strict=True)))


def _density_before(scale: DensityScale, studies: Sequence[_Study], lag: int) -> Array:
    sizes = [study.share * study.sizes[-min(lag + 1, len(study.sizes))] for study in studies]
    return scale.density(np.array(sizes)[:, None])


def _survivors(size: int, marked: int, marked_survivors: int, phi: float, rng: np.random.Generator) -> int:
    """A binomial draw from `size` animals, of which as many as can be are the marked ones."""
    shared = min(size, marked)
    known = rng.hypergeometric(marked_survivors, marked - marked_survivors, shared) if shared else 0
    return int(known + rng.binomial(size - shared, phi))
