"""Likelihoods written out history by history, as sums over the times of entry and death.

Rates cover whole intervals, and p has a value for every occasion.
"""

import itertools
import math

import numpy as np


def captures(history):
    return [t for t, symbol in enumerate(history) if symbol == "1"]


def from_entry(history, lost, entry, phi, p):
    """The chance of a history for an animal that is present, and not yet sampled, at `entry`."""
    seen, end = captures(history), len(history) - 1
    last = seen[-1] if seen else entry
    total = 0.0
    for final in [last] if lost else range(last, end + 1):
        chance = math.prod(phi[entry:final]) * (1 if lost or final == end else 1 - phi[final])
        total += chance * math.prod(p[t] if t in seen else 1 - p[t] for t in range(entry, final + 1))
    return total


def cjs(history, lost, phi, p):
    first = captures(history)[0]
    return from_entry(history, lost, first, phi, [*p[:first], 1.0, *p[first + 1 :]])


def with_entries(history, lost, entries, phi, p):
    latest = min(captures(history), default=len(history) - 1)
    return sum(entries[entry] * from_entry(history, lost, entry, phi, p) for entry in range(latest + 1))


def pradel(history, lost, phi, p, lam, eta):
    size, entries = 1.0, [1.0]
    for t in range(len(phi)):
        left = size - size * p[t] * (1 - eta[t])
        size = left * lam[t]
        entries.append(size - left * phi[t])
    end = len(history) - 1
    seen = captures(history)
    fates = math.prod(1 - eta[t] if lost and t == seen[-1] else eta[t] for t in seen if t < end)
    ever_caught = sum(entries) - with_entries("0" * len(history), False, entries, phi, p)
    return with_entries(history, lost, entries, phi, p) * fates / ever_caught


def popan(rows, phi, p, pent, f0):
    entries = [1 - sum(pent), *pent]
    firsts = np.bincount([captures(history)[0] for history, _ in rows], [abs(freq) for _, freq in rows])
    llf = sum(abs(freq) * math.log(with_entries(history, freq < 0, entries, phi, p)) for history, freq in rows)
    llf += f0 * math.log(with_entries("0" * len(p), False, entries, phi, p))
    return llf + math.lgamma(firsts.sum() + f0 + 1) - math.lgamma(f0 + 1) - sum(math.lgamma(u + 1) for u in firsts)


def every_history(n_occasions):
    return ["".join(symbols) for symbols in itertools.product("01", repeat=n_occasions)][1:]


def hidden_path(observed, lost, start, steps, emission):
    """The chance of what follows the first capture, as a sum over every path of states. The last state is death."""
    first = next(t for t, seen in enumerate(observed) if seen)
    end = max(t for t, seen in enumerate(observed) if seen) if lost else len(observed) - 1
    total = 0.0
    for path in itertools.product(range(len(steps[0])), repeat=end - first):
        pairs = zip(range(first, end), (start, *path), path, strict=False)
        total += math.prod(steps[t][before][after] * emission(t + 1, after) for t, before, after in pairs)
    return total


def within_period(pattern, p, c, shares=(1.0,)):
    """The chance of these captures. `p` and `c` are by (hidden class, occasion)."""
    total = 0.0
    for share, first, again in zip(shares, p, c, strict=True):
        chances = [again[j] if "1" in pattern[:j] else first[j] for j in range(len(pattern))]
        total += share * math.prod(
            chance if symbol == "1" else 1 - chance for chance, symbol in zip(chances, pattern, strict=True)
        )
    return total
