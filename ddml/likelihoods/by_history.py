"""The chance of each capture history, for mixtures, residuals and sandwich errors.

Results are by (batch, history), and may be traced.
"""

from typing import Any, NamedTuple

import autograd.numpy as anp
import numpy as np
from scipy import sparse

from ddml.arrays import Array
from ddml.data.tallies import first_and_last
from ddml.likelihoods.terms import run_backward
from ddml.likelihoods.traced import linear, recurrence

# One class of animals may be unable to give a history that another gives.
TINY = 1e-200


class Distinct(NamedTuple):
    """Distinct histories. A loss at the last occasion tells nothing, so it does not count as one."""

    row: Array  # one row of the data for each
    animals: Array
    caught: Array
    lost: Array
    stratum: Array

    @property
    def ends_at_first(self) -> Array:
        return self.lost & (self.caught.sum(axis=1) == 1)


def recapture_factors(caught: Array, lost: Array, stratum: Array, n_classes: int, has_trap: bool) -> sparse.csr_array:
    """Which cells of survival, capture, a miss and never being seen again each history multiplies."""
    (first, last), n_intervals, width = first_and_last(caught), caught.shape[1] - 1, n_classes * (1 + has_trap)
    row, time = np.nonzero((np.arange(n_intervals) >= first[:, None]) & (np.arange(n_intervals) < last[:, None]))
    cell, size = time * width + stratum[row] + n_classes * has_trap * caught[row, time], n_intervals * width
    ending = np.flatnonzero(~lost & (last < n_intervals))
    cells = [cell, cell + size * (2 - caught[row, time + 1]), 3 * size + last[ending] * n_classes + stratum[ending]]
    return _ones([row, row, ending], cells, (len(caught), 3 * size + n_intervals * n_classes))


def never_seen_after_capture(phi: Any, p: Any, n_classes: int) -> Any:
    """Chi at the start of each interval, for an animal that was just caught. `p` begins at the second occasion."""
    miss, plain, fresh = 1 - p, slice(n_classes), slice(-n_classes, None)
    chi = recurrence(1.0, (phi * miss)[:, ::-1, plain], 1 - phi[:, ::-1, plain])[:, ::-1]
    return chi[:, :-1] if phi.shape[2] == n_classes else 1 - phi[..., fresh] * (1 - miss[..., fresh] * chi[:, 1:])


def recapture_cells(phi: Any, p: Any, n_classes: int) -> list[Any]:
    """The chances that `recapture_factors` picks from."""
    return [phi, p, 1 - p, never_seen_after_capture(phi, p, n_classes)]


def fate_factors(histories: Distinct, n_classes: int, *, from_first: bool) -> sparse.csr_array:
    """The same for the chances of release and of loss, at each occasion but the last."""
    (first, last), (row, time) = first_and_last(histories.caught), np.nonzero(histories.caught[:, :-1])
    size = (histories.caught.shape[1] - 1) * n_classes
    cell = time * n_classes + histories.stratum[row] + size * (histories.lost[row] & (time == last[row]))
    counted = from_first | (time > first[row])
    return _ones([row[counted]], [cell[counted]], (len(first), 2 * size))


def log_cells(*chances: Any) -> Any:
    """The logs of these chances side by side, by (batch, cell)."""
    return anp.log(anp.concatenate([anp.reshape(part, (len(part), -1)) for part in chances], axis=1) + TINY)


def log_products(factors: sparse.csr_array, *chances: Any) -> Any:
    """For each history, the log of the product of its cells of these chances."""
    return linear(factors, log_cells(*chances))


def one_factor(cells: Array, n_cells: int) -> sparse.csr_array:
    """The factors of histories that each multiply one cell."""
    return _ones([np.arange(len(cells))], [cells], (len(cells), n_cells))


def mixed_log_products(factors: sparse.csr_array, logs: Array) -> tuple[Array, Array]:
    """From log cells by (batch, class, cell): each history's log sum over classes, and each class's share of it.

    Both have the batch last, and the history first.
    """
    batch, n_classes, _ = logs.shape
    shares = (factors @ np.ascontiguousarray(logs.T).reshape(-1, n_classes * batch)).reshape(-1, n_classes, batch)
    top = shares.real.max(axis=1, keepdims=True)
    shares -= top
    total = np.exp(shares, out=shares).sum(axis=1, keepdims=True)
    shares /= total
    return (np.log(total) + top)[:, 0], shares


def _ones(rows: list[Array], columns: list[Array], shape: tuple[int, int]) -> sparse.csr_array:
    return sparse.csr_array((np.ones(sum(map(len, rows))), (np.concatenate(rows), np.concatenate(columns))), shape)


def possible_histories(p: Array, loss: Array, kinds: Array | float = 1.0) -> Array:
    """How many histories from each occasion on have a capture. `p` is by (occasion, class), and NaN if it is free."""
    catch, miss = (p != 0) * kinds, (p != 1) * 1.0
    can_lose = np.vstack([loss > 0, np.zeros(p.shape[1])])
    with np.errstate(over="ignore"):
        return np.minimum(run_backward(0.0, (catch + miss)[None], (catch * (1 + can_lose))[None])[0], 1e100)
