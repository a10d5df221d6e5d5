"""Animals that are marked once, and may be found dead (Brownie et al. 1985).

`f` is the chance that an animal alive at the start of an interval is found dead in it.
"""

from typing import NamedTuple

import numpy as np

from ddml.arrays import Array
from ddml.likelihoods.cells import Counts
from ddml.likelihoods.terms import Evaluation, run_backward, run_forward


class RecoveryCounts(NamedTuple):
    survived: Counts
    found: Counts
    never: Counts  # by the time of release
    released: Array  # by (time, stratum)


def ever_found(survival: Array, f: Array) -> Array:
    """For an animal that is alive at each occasion, and at the end."""
    return run_backward(0.0, survival, f)


def recovery_likelihood(counts: RecoveryCounts, survival: Array, f: Array) -> Evaluation:
    ever, d_ever = ever_found(survival, f), np.zeros_like(f)
    llf = counts.never.log_term(ever, d_ever, fails=True)
    d_f = run_forward(d_ever[:, 0], survival[:, :-1], d_ever[:, 1:]).copy()
    d_survival = d_f * ever[:, 1:]
    llf = llf + counts.survived.log_term(survival, d_survival) + counts.found.log_term(f, d_f)
    # Brownie's form lets the chances of a cohort sum to more than 1.
    is_possible = (ever.real[:, :-1] <= 1 + 1e-12).all(axis=(1, 2), where=counts.released > 0)
    return np.where(is_possible, llf, -np.inf), {"survival": d_survival, "f": d_f}


def recovery_means(released: Array, survival: Array, f: Array) -> list[Array]:
    """The expected totals of the rows and the columns of the recovery array. They are sufficient."""
    alive = run_forward(released[0], survival[:, :-1], released[None, 1:])
    return [released * ever_found(survival, f)[:, :-1], alive * f]
