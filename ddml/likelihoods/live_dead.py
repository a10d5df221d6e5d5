"""Live captures with reports of deaths (Burnham 1993), and with resightings between the occasions (Barker 1997).

Reports come from anywhere, but an animal can be caught only while it is at the site. So a history's chance has three
factors: one for each interval that it is known to have survived, one for each run of occasions at which it was missed,
and one for all that follows the last news of it. Step t holds interval t, the move after it, and the next capture.
"""

from typing import NamedTuple

import numpy as np

from ddml.arrays import Array
from ddml.data.live_dead import DEAD, RESIGHTED, Pairs
from ddml.likelihoods.cells import Counts, Picks, weighted_logs
from ddml.likelihoods.terms import Evaluation

Rates = dict[str, Array]
_RECAPTURED = 0


class Runs(NamedTuple):
    """From a capture, through the steps with a miss, to a recapture, a death or a last resighting. Longest first."""

    steps: Picks  # the first step of each run that has one, then the second, and so on
    sizes: list[int]  # how many runs have each of those
    ends: Picks
    kind: Array
    animals: Array
    resighted: Picks  # those of the ends


class Encountered(NamedTuple):
    survived: Counts
    resighted: Counts  # of those that survived
    unsighted: Counts
    recaptured: Counts
    dead: Counts
    vanished: Counts  # released, and never heard of again
    runs: Runs
    released: Array  # for the first time, by (time, stratum)


def encountered(pairs: Pairs, stratum: Array, freq: Array, n_strata: int) -> Encountered:
    first, last, ending, animals = pairs.first, pairs.last, pairs.ending, np.abs(freq)
    times = np.arange(pairs.alive.shape[1])
    survived, is_last = (first[:, None] <= times) & (times < last[:, None]), times == last[:, None]
    events = [
        survived,
        survived & (pairs.after == RESIGHTED),
        survived & (pairs.after != RESIGHTED),
        survived[:, :-1] & pairs.alive[:, 1:],
        pairs.after == DEAD,
        is_last & ((ending == 0) & (freq > 0))[:, None],
    ]
    released = np.bincount(first * n_strata + stratum, animals, len(times) * n_strata).reshape(len(times), -1)
    counts = [Counts.of_events(happened, stratum, animals) for happened in events]
    return Encountered(*counts, _runs(pairs, stratum, animals), released)  # type: ignore[call-arg, arg-type]


def _runs(pairs: Pairs, stratum: Array, animals: Array) -> Runs:
    row, start = np.nonzero(pairs.alive)
    is_final = np.append(row[1:] != row[:-1], True)
    end = np.where(is_final, pairs.last[row], np.roll(start, -1) - 1)
    kind = np.where(is_final, pairs.ending[row], _RECAPTURED)
    kept = ~is_final | (kind == RESIGHTED) | (end > start)
    keys = np.stack([end - start, start, stratum[row], kind])[:, kept]
    shape = keys.max(axis=1, initial=0) + 1
    codes, run = np.unique(np.ravel_multi_index(tuple(keys), shape), return_inverse=True)
    length, start, stratum, kind = np.unravel_index(codes[::-1], shape)
    step, member = np.nonzero(np.arange(shape[0] - 1)[:, None] < length)
    end, is_resighted = start + length, kind == RESIGHTED
    return Runs(
        Picks(start[member] + step, stratum[member]),
        np.bincount(step).tolist(),
        Picks(end, stratum),
        kind,
        np.bincount(run, animals[row[kept]])[::-1],
        Picks(end[is_resighted], stratum[is_resighted]),
    )


class Silence(NamedTuple):
    """The chance of no more news of an animal that is alive at each occasion, if it is `here` and if it is `away`."""

    here: Array
    away: Array
    gap: Array  # by how much being at the site after each step lessens that chance


def _silence(unreported: Array, unsighted: Array, rates: Rates) -> Silence:
    """An animal dies `unreported`, or survives `unsighted`."""
    p, stay, come = rates["p"], rates["F"], rates.get("F_prime")
    batch, n_times, n_strata = p.shape
    here, away, gap = np.empty((3, n_times + 1, n_strata, batch), p.dtype).transpose(0, 3, 1, 2)
    here[:, -1] = away[:, -1] = 1.0
    for t in reversed(range(n_times)):
        gap[:, t] = away[:, t + 1] - (1 - p[:, t]) * here[:, t + 1] if t < n_times - 1 else 0.0
        away[:, t], loss = unreported[:, t] + unsighted[:, t] * away[:, t + 1], unsighted[:, t] * gap[:, t]
        here[:, t] = away[:, t] - stay[:, t] * loss
        if come is not None:
            away[:, t] -= come[:, t] * loss
    return Silence(here, away, gap[:, :-1])


def _pull_silence(
    silence: Silence, slopes: Silence, unsighted: Array, rates: Rates, gradient: Rates
) -> tuple[Array, Array]:
    """Carry a gradient in the silence back to the rates. Returns those in `unreported` and `unsighted`."""
    p, stay, come = rates["p"], rates["F"], rates.get("F_prime")
    d_unreported, d_unsighted = np.empty_like(silence.gap), np.empty_like(silence.gap)
    for t in range(p.shape[1]):
        d_here, d_away, loss = slopes.here[:, t], slopes.away[:, t], unsighted[:, t] * silence.gap[:, t]
        d_both, d_loss = d_here + d_away, -d_here * stay[:, t]
        gradient["F"][:, t] -= d_here * loss
        if come is not None:
            gradient["F_prime"][:, t] -= d_away * loss
            d_loss -= d_away * come[:, t]
        d_unreported[:, t], d_unsighted[:, t] = d_both, d_both * silence.away[:, t + 1] + d_loss * silence.gap[:, t]
        if t < p.shape[1] - 1:
            d_gap = slopes.gap[:, t] + d_loss * unsighted[:, t]
            gradient["p"][:, t] += d_gap * silence.here[:, t + 1]
            slopes.away[:, t + 1] += d_both * unsighted[:, t] + d_gap
            slopes.here[:, t + 1] -= d_gap * (1 - p[:, t])
    return d_unreported, d_unsighted


def _runs_term(runs: Runs, rates: Rates, on_any: Array, on_site: Array, gradient: Rates) -> tuple[Array, Array, Array]:
    """A run ends with the chance `on_any`, plus `on_site` if the animal is there after the move.

    Returns the log-likelihood, and its gradients in those two.
    """
    miss, (stay, come), (last_stay, last_come) = (
        1 - runs.steps.of(rates["p"]),
        *(
            (picks.of(rates["F"]), picks.of(rates["F_prime"]) if "F_prime" in rates else 0 * picks.of(rates["F"]))
            for picks in (runs.steps, runs.ends)
        ),
    )
    here, away, before, start = np.ones_like(on_any), np.zeros_like(on_any), [], 0
    for size in runs.sizes:
        span, start = slice(start, start + size), start + size
        was_here, was_away = here[:, :size].copy(), away[:, :size].copy()
        there = was_here * stay[:, span] + was_away * come[:, span]
        here[:, :size], away[:, :size] = there * miss[:, span], was_here + was_away - there
        before.append((size, span, was_here, was_away, there))
    total, arrived = here + away, here * last_stay + away * last_come
    llf, slopes = weighted_logs(runs.animals, total * on_any + arrived * on_site)
    d_total, d_arrived = slopes * on_any, slopes * on_site
    d_here, d_away = d_total + d_arrived * last_stay, d_total + d_arrived * last_come
    d_miss, d_stay, d_come = np.empty((3, *miss.shape), miss.dtype)
    for size, span, was_here, was_away, there in reversed(before):
        d_there = d_here[:, :size] * miss[:, span] - d_away[:, :size]
        d_miss[:, span], d_stay[:, span], d_come[:, span] = (
            d_here[:, :size] * there,
            d_there * was_here,
            d_there * was_away,
        )
        d_here[:, :size] = d_away[:, :size] + d_there * stay[:, span]
        d_away[:, :size] += d_there * come[:, span]
    runs.steps.add(gradient["p"], -d_miss)
    for name, on_steps, on_ends in (("F", d_stay, here), ("F_prime", d_come, away)):
        if name in rates:
            runs.steps.add(gradient[name], on_steps)
            runs.ends.add(gradient[name], d_arrived * on_ends)
    return llf, slopes * total, slopes * arrived


def live_dead_likelihood(counts: Encountered, rates: Rates) -> Evaluation:
    """`rates` holds S, p, r and F over whole intervals, and for Barker's model R, R_prime and F_prime."""
    S, r, runs, has_sightings = rates["S"], rates["r"], counts.runs, "R" in rates
    death, unfound = 1 - S, 1 - r
    hidden = death * unfound
    unreported, unsighted = (hidden * (1 - rates["R_prime"]), S * (1 - rates["R"])) if has_sightings else (hidden, S)
    silence = _silence(unreported, unsighted, rates)
    slopes, gradient = Silence(*map(np.zeros_like, silence)), {name: np.zeros_like(silence.gap) for name in rates}

    on_any, on_site = (np.tile((runs.kind == kind).astype(S.dtype), (len(S), 1)) for kind in (DEAD, _RECAPTURED))
    last, is_last = runs.resighted, runs.kind == RESIGHTED
    if has_sightings:
        lives, seen, dies, seen_dying = (last.of(rate) for rate in (S, rates["R"], hidden, rates["R_prime"]))
        away, gap = last.of(silence.away[:, 1:]), last.of(silence.gap)
        on_any[:, is_last], on_site[:, is_last] = dies * seen_dying + lives * seen * away, -lives * seen * gap
    llf, d_any, d_site = _runs_term(runs, rates, on_any, on_site, gradient)
    llf = llf + counts.vanished.log_term(silence.here, slopes.here)
    if has_sightings:
        d_any, d_site = d_any[:, is_last], d_site[:, is_last]
        last.add(slopes.away[:, 1:], d_any * lives * seen)
        last.add(slopes.gap, -d_site * lives * seen)
    d_hidden, d_survival = _pull_silence(silence, slopes, unsighted, rates, gradient)
    if has_sightings:
        gradient["R_prime"], gradient["R"] = -d_hidden * hidden, -d_survival * S
        d_hidden, d_survival = d_hidden * (1 - rates["R_prime"]), d_survival * (1 - rates["R"])
        d_sighted = d_any * away - d_site * gap
        last.add(d_survival, d_sighted * seen)
        last.add(gradient["R"], d_sighted * lives)
        last.add(d_hidden, d_any * seen_dying)
        last.add(gradient["R_prime"], d_any * dies)
        llf = llf + counts.resighted.log_term(rates["R"], gradient["R"])
        llf = llf + counts.unsighted.log_term(rates["R"], gradient["R"], fails=True)
    gradient["S"], gradient["r"] = d_survival - d_hidden * unfound, -d_hidden * death
    llf = llf + counts.survived.log_term(S, gradient["S"]) + counts.recaptured.log_term(rates["p"], gradient["p"])
    return llf + counts.dead.log_term(S, gradient["S"], fails=True) + counts.dead.log_term(r, gradient["r"]), gradient


def live_dead_means(released: Array, rates: Rates, n_tilts: int = 4) -> list[Array]:
    """The expected deaths, resightings and recaptures at each step, with random weights on each animal's past.

    A few sets of weights give these the rank of all histories' chances, which are too many to list.
    """
    S, p, r, stay, come, seen, seen_dying = (
        rates.get(name, 0 * rates["S"])[:, :, None] for name in ("S", "p", "r", "F", "F_prime", "R", "R_prime")
    )
    weights = np.random.default_rng(0).uniform(0.3, 2.0, (len(released), 3, n_tilts, 1))
    here, away, means = 0.0, 0.0, []
    for t, (on_release, on_sighting, on_capture) in enumerate(weights):
        here = here + on_release * (released[t] > 0)
        alive, death, onward = here + away, 1 - S[:, t], S[:, t] * (1 + (on_sighting - 1) * seen[:, t])
        means.append(alive * death * r[:, t])
        if "R" in rates:
            means.append(alive * (S[:, t] * seen[:, t] + death * (1 - r[:, t]) * seen_dying[:, t]))
        there = onward * (here * stay[:, t] + away * come[:, t])
        means.append(there * p[:, t] * (t < len(released) - 1))
        here, away = there * (1 + (on_capture - 1) * p[:, t]), onward * alive - there
    return means
