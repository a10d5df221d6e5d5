"""Counts that are only a share of the population.

A share varies less by the luck of births and deaths than a whole population of its size does. The likelihood takes
the counts as whole, and so credits that luck with much of their error. The intervals and the tests must not.
"""

import numpy as np

from ddml.core.problem import Fitted
from ddml.terms.integrated.rates import has_count_error
from ddml.terms.integrated.records import Records, TwoAges


def counted_share(fit: Fitted[Records]) -> float:
    """The counts over the marked adults that were alive, if that is below 1: the most that the share can be."""
    if not has_count_error(fit.problem.design):
        return 1.0
    records, p = fit.problem.data, fit.problem.rates.reals(fit.point[None])["p"][0, :-1, 0]
    again, counts = TwoAges().statistics(records).caught[:-1, 0], records.counts[1:-1]
    alive = np.maximum(records.adults[1:].sum(axis=1) - again, 0) + again / np.where(again > 0, p, 1.0)
    known = ~np.isnan(counts) & (alive > 0)
    return min(float(counts[known].sum() / alive[known].sum()), 1.0) if known.any() else 1.0
