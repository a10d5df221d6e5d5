"""Closed populations, drawn and scored in the plainest way."""

import numpy as np
import pandas as pd
from scipy.special import gammaln

import ddml


def closed_study(rng, p, c=None, loss=0.0, **columns):
    """`p` and `c` are by (animal, occasion)."""
    caught, lost = np.zeros(p.shape, dtype=bool), np.zeros(len(p), dtype=bool)
    for t in range(p.shape[1]):
        chance = p[:, t] if c is None else np.where(caught.any(axis=1), c[:, t], p[:, t])
        caught[:, t] = ~lost & (rng.random(len(p)) < chance)
        lost |= caught[:, t] & (rng.random(len(p)) < loss)
    texts = ["".join(row) for row in np.where(caught, "1", "0")]
    return ddml.Histories(pd.DataFrame({"ch": texts, "freq": np.where(lost, -1, 1), **columns})[caught.any(axis=1)])


def history_chance(text, is_lost, chance):
    """`chance` takes the occasion, from 0, and whether the animal is marked."""
    total = 1.0
    for t, symbol in enumerate(text.rstrip("0.") if is_lost else text):
        p = chance(t, "1" in text[:t])
        total *= {"1": p, "0": 1 - p, ".": 1.0}[symbol]
    return total


def plain_likelihood(frame, classes, f0=None):
    """`classes` gives, for a row, the share and the chances of each hidden class. All rows are of one group."""
    llf, size, n_caught = 0.0, 0.0, frame["freq"].abs().sum()
    for row in frame.itertuples():
        seen, never = (
            sum(share * history_chance(text, is_lost, chance) for share, chance in classes(row))
            for text, is_lost in ((row.ch, row.freq < 0), (row.ch.replace("1", "0"), False))
        )
        llf += abs(row.freq) * np.log(seen if f0 is not None else seen / (1 - never))
        size += abs(row.freq) / (1 - never)
    if f0 is None:
        return llf, size
    return llf + gammaln(n_caught + f0 + 1) - gammaln(f0 + 1) + f0 * np.log(never), n_caught + f0
