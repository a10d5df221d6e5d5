"""Animals that are marked once, and may be found dead."""

import numpy as np

from ddml.arrays import Array
from ddml.core.parts import Transform
from ddml.core.problem import Problem, Starts
from ddml.data.live_dead import DEAD, Pairs
from ddml.design.design import Reals
from ddml.errors import ModelError
from ddml.likelihoods.cells import Counts
from ddml.likelihoods.recovery import RecoveryCounts, recovery_likelihood, recovery_means
from ddml.likelihoods.saturated import saturated_likelihood
from ddml.likelihoods.terms import Evaluation
from ddml.terms.fates.data import LiveDeadFates
from ddml.terms.fates.description import FateTerm


class Recoveries(FateTerm):
    def counts(self, data: LiveDeadFates) -> RecoveryCounts:
        pairs, animals, times = data.fates, np.maximum(data.freq, 0), np.arange(data.fates.alive.shape[1])
        survived = (pairs.first[:, None] <= times) & (times < pairs.last[:, None])
        events = survived, pairs.after == DEAD, pairs.alive & (pairs.ending == 0)[:, None]
        released = np.bincount(pairs.first * data.n_strata + data.stratum, animals, len(times) * data.n_strata)
        lived, found, never = (Counts.of_events(happened, data.stratum, animals) for happened in events)
        return RecoveryCounts(lived, found, never, released.reshape(len(times), -1))

    def kernel(self, counts: RecoveryCounts, reals: Reals) -> Evaluation:
        return recovery_likelihood(counts, reals["survival"], reals["f"])

    def means(self, counts: RecoveryCounts, reals: Reals) -> list[Array]:
        return recovery_means(counts.released, reals["survival"], reals["f"])

    def saturated(self, data: LiveDeadFates) -> float:
        return saturated_pairs(data)


class Reported(Transform):
    """Seber's (1970) form, in which an animal dies and is then reported."""

    def forward(self, reals: Reals) -> Reals:
        return {"f": (1 - reals["survival"]) * reals["r"]}

    def backward(self, reals: Reals, made: Reals, gradient: Reals) -> Reals:
        return {"survival": -gradient["f"] * reals["r"], "r": gradient["f"] * (1 - reals["survival"])}


def saturated_pairs(data: LiveDeadFates) -> float:
    return saturated_likelihood(data.fates.symbols() - ord("0"), data.freq, data.multinomials, with_losses=False)


def recovery_starts(problem: Problem[LiveDeadFates], caution: int | None, earlier: Starts) -> Starts:
    """Survival from the time to the last news of each animal, and the share of such deaths that were found."""
    pairs, animals, intervals = problem.data.fates, np.abs(problem.data.freq), problem.layout.intervals
    is_heard = (pairs.last > pairs.first) | (pairs.ending > 0)
    lived = animals @ (pairs.last - pairs.first)
    survival = np.clip((lived + 0.5) / (lived + animals @ is_heard + 1), 0.3, 0.9)
    deaths = animals @ (1 - survival ** (len(intervals) - pairs.first))
    r = np.clip((animals @ (pairs.ending == DEAD) + 0.5) / (deaths + 1), 0.0, 0.9) / (1 + (caution or 0))
    return {"S": survival ** (1 / intervals.mean()), "r": r, "f": r * (1 - survival)}


def require_recoveries(problem: Problem[LiveDeadFates]) -> None:
    if not problem.data.fates.after.any() and problem.data.fates.alive.sum(axis=1).max() < 2:
        raise ModelError(
            f"{problem.name} needs news of some animal after its release, but there is none, so survival cannot be "
            "estimated. Check that a death is the second symbol of a pair."
        )


def draw_recoveries(problem: Problem[LiveDeadFates], point: Array, rng: np.random.Generator) -> LiveDeadFates:
    """The same releases. Brownie's form says nothing of the deaths that are not found, so the draw is of the array."""
    data, values = problem.data, problem.values(point[None])
    first, times = data.fates.first, np.arange(data.fates.alive.shape[1])
    survival, f = (values[name][0].T[data.stratum] for name in ("survival", "f"))
    is_out = (times >= first[:, None]) & (data.freq > 0)[:, None]
    chances = is_out * f * np.cumprod(np.where(times > first[:, None], np.roll(survival, 1, axis=1), 1.0), axis=1)
    if not (chances.min() >= 0 and chances.sum(axis=1).max() <= 1 + 1e-12):
        raise ModelError("Cannot simulate: these coefficients give some history a negative probability.")
    counts = rng.multinomial(np.abs(data.freq), np.pad(chances, ((0, 0), (0, 1))))
    row, found = np.nonzero(counts)
    pairs = Pairs(data.fates.alive[row], (found[:, None] == times).astype(np.uint8))
    return data.drawn(pairs, counts[row, found] * np.sign(data.freq[row]), row)
