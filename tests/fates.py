"""Animals and nests that are followed one by one, and plain likelihoods for them. Nothing here uses ddml's code."""

import itertools
from collections import Counter

import numpy as np
import pandas as pd

BARKER = {"S": 0.7, "p": 0.5, "r": 0.3, "R": 0.35, "R_prime": 0.15, "F": 0.75, "F_prime": 0.3}
BURNHAM = {name: BARKER[name] for name in ("S", "p", "r", "F")}


def by_time(rates, n_occasions):
    """Rates that are not given are 0. p[t] is that of the occasion after interval t."""
    return {name: np.broadcast_to(rates.get(name, 0.0), n_occasions) for name in BARKER}


def counted(histories, **columns):
    return pd.DataFrame(Counter(histories).items(), columns=["ch", "freq"]).assign(**columns)


def encounters(rng, released, rates):
    """`released` animals are marked at each occasion."""
    n_occasions, histories = len(released), []
    S, p, r, R, R_prime, F, F_prime = (rate.tolist() for rate in by_time(rates, n_occasions).values())
    for first in np.repeat(range(n_occasions), released).tolist():
        history, here, caught = "00" * first, True, True
        for t in range(first, n_occasions):
            lives, found, seen, moves, trapped = rng.random(5).tolist()
            if lives >= S[t]:
                history += f"{caught:d}{1 if found < r[t] else 2 * (seen < R_prime[t])}"
                break
            history += f"{caught:d}{2 * (seen < R[t])}"
            here = moves < (F[t] if here else F_prime[t])
            caught = here and trapped < p[t]
        histories.append(history.ljust(2 * n_occasions, "0"))
    return counted(histories)


def enumerated(first, n_occasions, rates):
    """The chance of every history that starts at `first`, by walking through all that can happen to an animal."""
    rates, chances = by_time(rates, n_occasions), Counter()

    def walk(t, history, here, chance):
        S, p, r, R, R_prime, F, F_prime = (rate[t] for rate in rates.values())
        for news, weight in {"1": r, "2": (1 - r) * R_prime, "0": (1 - r) * (1 - R_prime)}.items():
            chances[(history + news).ljust(2 * n_occasions, "0")] += chance * (1 - S) * weight
        there = F if here else F_prime
        for news, weight in {"2": S * R, "0": S * (1 - R)}.items():
            if t == n_occasions - 1:
                chances[history + news] += chance * weight
                continue
            for mark, stays, share in [("1", True, there * p), ("0", True, there * (1 - p)), ("0", False, 1 - there)]:
                walk(t + 1, history + news + mark, stays, chance * weight * share)

    walk(first, "00" * first + "1", True, 1.0)
    return {history: chance for history, chance in chances.items() if chance != 0}


def radio_tags(rng, entries, survival, censoring=0.05):
    """`survival` is by (animal, interval)."""
    histories = []
    for first, chances in zip(entries, survival, strict=True):
        history = "00" * first
        for chance in chances[first:]:
            history += "10" if rng.random() < chance else "11"
            if history.endswith("1") or rng.random() < censoring:
                break
        histories.append(history.ljust(2 * len(chances), "0"))
    return pd.DataFrame({"ch": histories, "freq": 1})


def nests(rng, n_nests, daily, period=25, season=40):
    """`daily` gives survival from the nest's number, the day and its age. Some fail before they are found."""
    rows = []
    for nest in range(n_nests):
        laid, found_at = rng.integers(1, season), rng.integers(0, 12)
        last = next((age for age in range(period) if rng.random() >= daily(nest, laid + age, age)), period)
        if last < found_at:
            continue
        checks = [
            found_at,
            *itertools.takewhile(period.__gt__, (found_at + rng.integers(2, 7, 15).cumsum()).tolist()),
            period,
        ]
        present = max(check for check in checks if check <= last)
        checked = min((check for check in checks if check > last), default=period)
        rows.append([nest, laid + found_at, laid + present, laid + checked, int(last < period), found_at])
    return pd.DataFrame(rows, columns=["nest", "FirstFound", "LastPresent", "LastChecked", "Fate", "AgeFound"])


STUDIES = {
    "KnownFate": None,
    "NestSurvival": None,
    "Recovery": {"S": 0.6, "r": 0.3},
    "LiveDead": BURNHAM,
    "BarkerResight": BARKER,
}


def study(rng, model, has_losses=False):
    """The frame of a plain study for this model."""
    if model == "NestSurvival":
        return nests(rng, 400, lambda nest, day, age: 0.95, period=14, season=6).drop(columns="nest")
    if model == "KnownFate":
        return radio_tags(rng, rng.integers(3, size=300), np.full((300, 8), 0.85))
    frame = encounters(rng, [300] * 6, STUDIES[model])
    is_lost = has_losses & frame["ch"].str.contains("1[02]10(?:00)+$") & (rng.random(len(frame)) < 0.1)
    return frame.assign(freq=frame["freq"] * np.where(is_lost, -1, 1))
