"""The tables of tests 3G and M of the multistate model (Pradel, Wintrebert and Gimenez 2003)."""

from collections.abc import Iterator

import numpy as np

from ddml.arrays import Array
from ddml.data.factors import row_keys
from ddml.selection.contingency import LEAST_EXPECTED, NO_TEST, Component, component, expected_counts, pooled

STATE_TESTS = ("WBWA", "3G.SR", "3G.Sm", "M.ITEC", "M.LTEC")
_MOST_ROUNDS, _SETTLED = 500, 1e-7


def state_components(states: Array, freq: Array, dots: Array | None) -> Iterator[tuple[str, int, int, Component]]:
    """Each test at each occasion and state, or -1 for all states. `states` is 0 where an animal was not caught.

    Animals are compared only with those that are sought alike from then on.
    """
    (n_rows, n_occasions), n_states, rows = states.shape, int(states.max()), np.arange(len(states))
    occasions = np.where(states > 0, np.arange(n_occasions), -1)
    latest = np.maximum.accumulate(occasions, axis=1)
    is_entered = np.isin(np.arange(1, n_states + 1), states[:, 1:][latest[:, :-1] >= 0])
    when, where = np.full(n_rows, n_occasions), np.zeros(n_rows, dtype=int)
    for occasion in range(n_occasions - 2, 0, -1):
        is_next = states[:, occasion + 1] > 0
        when, where = np.where(is_next, occasion + 1, when), np.where(is_next, states[:, occasion + 1] - 1, where)
        before = np.where(latest[:, occasion - 1] < 0, 0, states[rows, latest[:, occasion - 1]])
        animals = np.abs(freq) * ((when < n_occasions) | (freq > 0))
        pattern = np.zeros(n_rows, dtype=int) if dots is None else row_keys(dots[:, occasion:])
        shape = (n_states + 1, n_states + 1, n_occasions - occasion, n_states)
        cell = np.ravel_multi_index((states[:, occasion], before, when - occasion - 1, where), shape)
        for kind in np.unique(pattern):
            # By state now, last state before (0 for neither), and the time (or never) and state of the next capture.
            counts = np.bincount(cell, animals * (pattern == kind), np.prod(shape)).reshape(shape)
            for state in np.flatnonzero(counts[1:].any(axis=(1, 2, 3))):
                for test, found in _of_releases(counts[state + 1]).items():
                    yield test, occasion, int(state), found
            for test, found in _of_missed(counts[0, 1:, :-1], counts[1:, :, :-1].sum(axis=1)[is_entered]).items():
                yield test, occasion, -1, found


def _of_releases(counts: Array) -> dict[str, Component]:
    """Test 3G: the past of animals that are released together says nothing of their future."""
    new, old = counts[0], counts[1:]
    fates = np.column_stack([counts[:, -1].sum(axis=1), counts[:, :-1].sum(axis=(1, 2))])
    rest = [
        np.vstack([new[:-1].ravel(), old[:, :-1].sum(axis=0).ravel()]),
        fates[1:],
        *old[:, :-1].transpose(2, 0, 1),
    ]
    return {
        "WBWA": _independence(old[:, :-1].sum(axis=1)),
        "3G.SR": component(np.vstack([fates[0], fates[1:].sum(axis=0)])),
        "3G.Sm": _summed([_independence(table) for table in rest]),
    }


def _of_missed(missed: Array, released: Array) -> dict[str, Component]:
    """Test M: missed animals are in some state, so their next captures are a mixture of those of the released ones.

    Both are by (state, time and state of the next capture).
    """
    tests, tables = {}, (missed, released)
    if missed.shape[1] > 1:
        tests["M.ITEC"] = _mixture(*(np.hstack([table[:, 0], table[:, 1:].sum(axis=1)]) for table in tables))
    if missed.shape[1] > 2:
        tests["M.LTEC"] = _mixture(*(table[:, 1:].reshape(len(table), table[0, 1:].size) for table in tables))
    return tests


def _independence(table: Array) -> Component:
    """Rows or columns are merged, whichever holds the total that is least for its place, until none is sparse."""
    table = table[table.any(axis=1)][:, table.any(axis=0)]
    if min(table.shape) < 2:
        return NO_TEST
    while max(table.shape) > 2 and expected_counts(table).min() < LEAST_EXPECTED:
        thinnest = [
            table.sum(axis=1 - axis).min() * size if size > 2 else np.inf for axis, size in enumerate(table.shape)
        ]
        table = pooled(table.T).T if thinnest[0] < thinnest[1] else pooled(table)
    if table.shape == (2, 2):
        return component(table)._replace(z=np.nan)
    return Component(
        _pearson(table, expected_counts(table)), (len(table) - 1) * (table.shape[1] - 1), np.nan, "Pearson"
    )


def _mixture(mixtures: Array, bases: Array) -> Component:
    """While a fitted count is sparse, its column is merged, or else its row. The released states must stay apart."""
    mixtures, n_bases = mixtures[mixtures.any(axis=1)], len(bases)
    if not (len(mixtures) and n_bases and bases.any(axis=1).all()):
        return NO_TEST
    table = np.vstack([bases, mixtures])
    table = table[:, table.any(axis=0)]
    while table.shape[1] > n_bases:
        margins = expected_counts(table)
        if margins.min() >= LEAST_EXPECTED:
            df = (len(table) - n_bases) * (table.shape[1] - n_bases)
            return Component(_pearson(table, _fitted_mixtures(table, n_bases)), df, np.nan, "Pearson")
        totals, can_merge = table.sum(axis=1), len(table) > n_bases + 1 and margins[n_bases:].min() < LEAST_EXPECTED
        is_row_thinner = totals[n_bases:].min() * len(table) < table.sum(axis=0).min() * table.shape[1]
        if can_merge and (is_row_thinner or table.shape[1] == n_bases + 1):
            table = np.vstack([table[:n_bases], pooled(table[n_bases:].T).T])
        elif table.shape[1] > n_bases + 1:
            table = pooled(table)
        else:
            break
    return NO_TEST


def _fitted_mixtures(table: Array, n_bases: int) -> Array:
    """The expected counts by the EM algorithm, if the later rows are mixtures of the first `n_bases`."""
    bases, mixtures = table[:n_bases], table[n_bases:]
    chances = (bases + 0.5) / (bases + 0.5).sum(axis=1, keepdims=True)
    shares, totals = np.full((len(mixtures), n_bases), 1 / n_bases), mixtures.sum(axis=1, keepdims=True)
    for _ in range(_MOST_ROUNDS):
        ratios, last = mixtures / np.maximum(shares @ chances, 1e-300), shares
        shares, counts = shares * (ratios @ chances.T) / totals, bases + chances * (shares.T @ ratios)
        chances = counts / counts.sum(axis=1, keepdims=True)
        if np.abs(shares - last).max() < _SETTLED:
            break
    return np.vstack([chances, shares @ chances]) * table.sum(axis=1, keepdims=True)


def _pearson(table: Array, expected: Array) -> float:
    return float(((table - expected) ** 2 / np.maximum(expected, 1e-300)).sum())


def _summed(parts: list[Component]) -> Component:
    methods = sorted({part.method for part in parts if part.df}, reverse=True)
    statistic, df = sum(part.statistic for part in parts), sum(part.df for part in parts)
    return Component(statistic, df, np.nan, " and ".join(methods) or NO_TEST.method)
