"""The contingency tables of tests 3 and 2 of the CJS model (Burnham et al. 1987; Pradel, Gimenez and Lebreton 2005)."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import stats

from ddml.arrays import Array
from ddml.data.factors import row_keys
from ddml.data.tallies import first_and_last

TESTS = ("3.SR", "3.SM", "2.CT", "2.CL")
LEAST_EXPECTED = 2.0


class Component(NamedTuple):
    """`z` is the signed root of a 2 x 2 table: positive if the first cell holds more than expected."""

    statistic: float
    df: int
    z: float
    method: str


NO_TEST = Component(0.0, 0, np.nan, "none")


def tables(caught: Array, freq: Array, dots: Array | None) -> Iterator[tuple[str, int, Array]]:
    """Each test's table at each occasion. Animals are compared only with those that are sought alike from then on."""
    (first, last), n_occasions = first_and_last(caught), caught.shape[1]
    following = np.full(len(freq), n_occasions)
    for occasion in range(n_occasions - 2, 0, -1):
        following = np.where(caught[:, occasion + 1], occasion + 1, following)
        here, again = caught[:, occasion], last > occasion
        released, known_alive = here & (again | (freq > 0)), (first <= occasion) & again
        pattern = np.zeros(len(freq), dtype=int) if dots is None else row_keys(dots[:, occasion:])
        for kind in np.unique(pattern[released | known_alive]) if dots is not None else [0]:
            animals = np.abs(freq) * (pattern == kind)
            later = np.arange(occasion + 1, n_occasions)
            later = later if dots is None else later[~dots[np.argmax(pattern == kind), later]]
            # Columns are the occasions of the next capture, and then never.
            by_marking = _crossed(first < occasion, following, animals * released, n_occasions)
            by_capture = _crossed(here, following, animals * known_alive, n_occasions)[:, later]
            yield "3.SR", occasion, np.column_stack([by_marking[:, -1], by_marking[:, :-1].sum(axis=1)])
            if len(later) > 1:
                yield "3.SM", occasion, by_marking[:, later]
                yield "2.CT", occasion, np.column_stack([by_capture[:, 0], by_capture[:, 1:].sum(axis=1)])
            if len(later) > 2:
                yield "2.CL", occasion, by_capture[:, 1:]


def component(table: Array) -> Component:
    """The test of independence of a table with two rows, after any pooling."""
    table = table[:, table.any(axis=0)]
    if table.shape[1] < 2 or not table.any(axis=1).all():
        return NO_TEST
    n_columns = table.shape[1]
    while table.shape[1] > 2 and expected_counts(table).min() < LEAST_EXPECTED:
        table = pooled(table)
    expected = expected_counts(table)
    if expected.min() < LEAST_EXPECTED:
        pvalue = stats.fisher_exact(table.astype(np.int64))[1]
        statistic, method = float(stats.chi2.isf(np.clip(pvalue, 1e-300, 1.0), 1)), "Fisher"
    else:
        statistic, method = float(((table - expected) ** 2 / expected).sum()), "Pearson"
    z = np.sign(table[0, 0] - expected[0, 0]) * np.sqrt(statistic) if n_columns == 2 else np.nan
    return Component(statistic, table.shape[1] - 1, float(z), method)


def _crossed(side: Array, following: Array, animals: Array, n_occasions: int) -> Array:
    return np.bincount(side * (n_occasions + 1) + following, animals, 2 * (n_occasions + 1)).reshape(2, -1)


def expected_counts(table: Array) -> Array:
    return np.outer(table.sum(axis=1), table.sum(axis=0)) / table.sum()


def pooled(table: Array) -> Array:
    """The two columns with the fewest animals become one. Of equal columns, the later go first."""
    smallest, second = len(table[0]) - 1 - np.argsort(table.sum(axis=0)[::-1], kind="stable")[:2]
    merged = table.copy()
    merged[:, second] += table[:, smallest]
    return np.delete(merged, smallest, axis=1)
