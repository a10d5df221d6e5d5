"""Live captures together with reports of deaths, and perhaps of resightings."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ddml.arrays import Array
from ddml.core.layout import Slot
from ddml.core.problem import Description, Doubt, Fitted, Problem, Starts
from ddml.data.live_dead import DEAD, RESIGHTED, Pairs
from ddml.design.design import Reals
from ddml.design.parameter import Parameter
from ddml.errors import ReliabilityWarning
from ddml.inference.estimates import BOUNDARY
from ddml.likelihoods.live_dead import Encountered, encountered, live_dead_likelihood, live_dead_means
from ddml.likelihoods.terms import Evaluation
from ddml.terms.captures.data import signs
from ddml.terms.captures.transforms import OverIntervals
from ddml.terms.fates.data import LiveDeadFates
from ddml.terms.fates.description import FateTerm, of_fates
from ddml.terms.fates.recoveries import recovery_starts, require_recoveries, saturated_pairs

RECAPTURE = Parameter("p", "end", is_detection=True)
_OF_MOVES = ("p", "F", "F_prime")


@dataclass(frozen=True)
class LiveAndDead(FateTerm):
    """`sources` names the real value behind each of the kernel's rates."""

    sources: Mapping[str, str]

    def rates(self, reals: Reals) -> Reals:
        return {name: reals[source] for name, source in self.sources.items()}

    def counts(self, data: LiveDeadFates) -> Encountered:
        return encountered(data.fates, data.stratum, data.freq, data.n_strata)

    def kernel(self, counts: Encountered, reals: Reals) -> Evaluation:
        llf, gradient = live_dead_likelihood(counts, self.rates(reals))
        return llf, {source: gradient[name] for name, source in self.sources.items()}

    def means(self, counts: Encountered, reals: Reals) -> list[Array]:
        return live_dead_means(counts.released, self.rates(reals))

    def saturated(self, data: LiveDeadFates) -> float:
        return saturated_pairs(data)


def live_and_dead(
    family: str, slots: Mapping[str, Slot], formulas: dict[str, str], intervals: Array
) -> Description[Any]:
    whole = {name: f"{name} over intervals" for name, slot in slots.items() if slot.parameter.per_time}
    return of_fates(
        family,
        slots,
        LiveAndDead({name: whole.get(name, name) for name in slots}),
        intervals,
        _starts,
        formulas=formulas,
        transforms={"intervals": OverIntervals({made: name for name, made in whole.items()}, intervals)},
        simulator=_draw,
        requirements=[require_recoveries],
    )


def with_returns(description: Description[Any]) -> Description[Any]:
    """Animals that come and go look much like animals that are hard to catch."""
    return description.adding(checks=[_check_moves], notes=[_note_moves])


def _are_moves_free(fit: Fitted[LiveDeadFates]) -> bool:
    return all(fit.problem.design.blocks[name].n_free for name in _OF_MOVES)


def _check_moves(fit: Fitted[LiveDeadFates]) -> Iterator[Doubt]:
    if _are_moves_free(fit) and any(set(fit.estimates(name).status) == {BOUNDARY} for name in _OF_MOVES):
        yield (
            ReliabilityWarning,
            "These data hardly tell p, F and F_prime apart, and one is on a boundary, so the errors of the others are "
            "too small. Use method='profile' for them, or fix F_prime at 0 if animals leave for good.",
        )


def _note_moves(fit: Fitted[LiveDeadFates]) -> Iterator[str]:
    if _are_moves_free(fit):
        yield (
            "Only the runs of missed captures tell p, F and F_prime apart, so their Wald intervals are often too "
            "narrow. Use method='profile' for them."
        )


def _starts(problem: Problem[LiveDeadFates], caution: int | None, earlier: Starts) -> Starts:
    counts, slots = problem.terms[0][1][0], problem.description.slots
    survived = counts.survived.animals.sum()
    p, R = (0.8 * (seen.animals.sum() + 0.5) / (survived + 1) for seen in (counts.recaptured, counts.resighted))
    F = 0.85 ** (1 / problem.layout.intervals.mean()) if slots["F"].parameter.per_time else 0.85
    return recovery_starts(problem, caution, earlier) | {"p": p, "F": F, "F_prime": 0.3, "R": R, "R_prime": R / 2}


def _draw(problem: Problem[LiveDeadFates], point: Array, rng: np.random.Generator) -> LiveDeadFates:
    """Each animal keeps its first release. Recaptures are lost as often as they were then in the data."""
    data, term, pairs = problem.data, problem.terms[0][0], problem.data.fates
    assert isinstance(term, LiveAndDead)
    rates, times = term.rates(problem.values(point[None])), np.arange(pairs.alive.shape[1])
    again = pairs.alive & (times > pairs.first[:, None])
    losses = np.maximum(-data.freq, 0) @ (again & (times == pairs.last[:, None]))
    loss = losses / np.maximum(np.abs(data.freq) @ again, 1)
    row = np.repeat(np.arange(len(data.freq)), np.abs(data.freq))
    first, stratum, lost = pairs.first[row], data.stratum[row], ((data.freq < 0) & ~again.any(axis=1))[row]

    def happens(name: str, t: int) -> Array:
        return rng.random(len(row)) < rates[name][0, t, stratum] if name in rates else np.zeros(len(row), dtype=bool)

    caught, after = first[:, None] == times, np.zeros((len(row), len(times)), dtype=np.uint8)
    alive = here = np.zeros(len(row), dtype=bool)
    for t in times.tolist():
        alive, here = (alive | (first == t)) & ~lost, here | (first == t)
        lives, found = happens("S", t), happens("r", t)
        sighted = np.where(lives, happens("R", t), happens("R_prime", t))
        after[:, t] = alive * np.where(~lives & found, DEAD, RESIGHTED * sighted)
        alive, here = alive & lives, np.where(here, happens("F", t), happens("F_prime", t))
        if t < times[-1]:
            caught[:, t + 1] |= (recaptured := alive & here & happens("p", t))
            lost = lost | (recaptured & (rng.random(len(row)) < loss[t + 1]))
    return data.drawn(Pairs(caught, after), signs(lost), row)
