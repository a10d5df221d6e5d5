"""The terms and transforms of Pradel's (1996) model, with losses on capture as in Nichols and Hines (2002)."""

import warnings
from dataclasses import dataclass
from typing import Any

import autograd.numpy as anp
import numpy as np
from autograd.tracer import getval

from ddml.arrays import Array
from ddml.core.layout import Layout
from ddml.core.parts import Term, Transform
from ddml.data.tallies import Tally
from ddml.design.block import Block
from ddml.design.design import Design, Reals
from ddml.design.specification import Specification
from ddml.design.strata import Strata
from ddml.errors import DesignWarning
from ddml.likelihoods.by_history import log_products
from ddml.likelihoods.pradel import Trajectory, pradel_likelihood, release_likelihood, spared_share, trajectory
from ddml.likelihoods.terms import Evaluation, in_parts
from ddml.likelihoods.traced import weighted_log
from ddml.terms.captures.data import Captures
from ddml.terms.captures.entry import Entry
from ddml.terms.captures.recaptures import saturated_histories

KERNEL_NAMES = {"phi": "survival", "p": "capture", "lam": "growth", "eta": "eta"}


def trajectory_of(reals: Reals) -> Trajectory:
    return trajectory(*(reals[name] for name in KERNEL_NAMES.values()))


def transients_of(path: Trajectory, reals: Reals) -> Any:
    """Their relative number at each time, if the model has any."""
    return path.size * (reals["transient"] / (1 - reals["transient"])) if "transient" in reals else 0.0


def first_captures_of(reals: Reals) -> Any:
    """The relative number at each time, of residents and transients together."""
    path = trajectory_of(reals)
    return (path.unmarked + transients_of(path, reals)) * reals["capture"]


class FirstCaptures(Entry[Tally]):
    """The occasion of each first capture, given that the animal is caught at all."""

    is_stackable = True

    def statistics(self, data: Captures, design: Design) -> Tally:
        return data.tally

    def evaluate(self, statistics: Tally, reals: Reals, barrier: float) -> Evaluation:
        rates = (reals[name] for name in KERNEL_NAMES.values())
        llf, gradient = in_parts(pradel_likelihood, statistics, *rates, barrier=barrier)
        return llf, {name: gradient[symbol] for symbol, name in KERNEL_NAMES.items()}

    def expectation(self, statistics: Tally, reals: Reals, as_released: bool) -> list[Array]:
        firsts = self.unmarked(reals) * reals["capture"]
        return [firsts / firsts.sum(axis=1, keepdims=True)]

    def unmarked(self, reals: Reals) -> Any:
        return trajectory_of(reals).unmarked

    def given_seen(self, statistics: Tally, reals: Reals, unmarked: Any, seen: Any, barrier: float) -> Any:
        return given_caught(statistics.first, unmarked, seen, barrier)


def given_caught(first: Array, unmarked: Any, seen: Any, barrier: float) -> Any:
    """The division by the chance of being caught at all. No class may have a negative number of unmarked animals."""
    caught = first.sum(axis=-2).reshape(-1, first.shape[-1])
    divisor = anp.sum(anp.log(seen) * caught.repeat(len(seen) // len(caught), axis=0), axis=1)
    if not barrier and getval(unmarked).real.min() >= 0:
        return -divisor
    shares = anp.reshape(unmarked / anp.sum(unmarked, axis=1, keepdims=True), (len(seen), -1))
    return weighted_log(np.zeros(shares.shape[1]), shares, barrier) - divisor


class Losses(Term[Captures, tuple[Tally, Array] | None]):
    """Whether each animal is released, with the chance `eta`. Most studies lose none, and do without it."""

    is_stackable = True

    def statistics(self, data: Captures, design: Design) -> tuple[Tally, Array] | None:
        if not data.tally.lost[:-1].any() and np.all(design.blocks["eta"].fixed_rows() == 1):
            return None
        return data.tally, data.layout.strata.can_release(len(data.layout.times))

    def evaluate(self, statistics: tuple[Tally, Array] | None, reals: Reals, barrier: float) -> Evaluation:
        return (np.zeros(1), {}) if statistics is None else release_likelihood(statistics[0], reals["eta"], barrier)

    def expectation(self, statistics: tuple[Tally, Array] | None, reals: Reals, as_released: bool) -> list[Array]:
        if statistics is None:
            return []
        return [reals["eta"] * ((statistics[0].caught > 0) | (statistics[1] & (not as_released)))[:-1]]

    def log_chances(self, data: Captures, reals: Reals) -> Any:
        return log_products(self.factors(data), *self.cells(reals, data.layout.n_strata))

    def factors(self, data: Captures) -> Any:
        return data.fate_factors

    def cells(self, reals: Reals, n_strata: int) -> list[Any]:
        return [reals["eta"], 1 - reals["eta"]]

    def saturated(self, data: Captures) -> float:
        return saturated_histories(data, with_losses=True) - saturated_histories(data) if data.lost.any() else 0.0


def release_block(spec: Specification, strata: Strata, layout: Layout) -> Block:
    """The chance of release is fixed at 1 where none were lost."""
    lost = layout.tally.lost[:-1]
    certain = np.ones(lost.shape, dtype=bool)
    if lost.any():
        # Only a row that is free of the others can be set aside without changing them.
        block = Block(spec, strata)
        alone = np.append(block.basis.leverage() > 1 - 1e-9, np.zeros(block.n_rows - block.n_free, dtype=bool))
        certain = (alone & (np.bincount(block.index.ravel(), lost.ravel()) == 0))[block.index]
    # The levels and columns of the rows that are set aside are no fault of the formula.
    with warnings.catch_warnings(action="ignore", category=DesignWarning):
        block = Block(spec, strata, lambda fixed: np.where(np.isnan(fixed) & certain, 1.0, fixed))
    if len(block.names) == block.n_free:
        block.predictor.dropped = []
    return block


class GrowthFromSeniority(Transform):
    def forward(self, reals: Reals) -> Reals:
        return {"lam": reals["phi"] / reals["gamma"]}

    def backward(self, reals: Reals, made: Reals, gradient: Reals) -> Reals:
        d_phi = gradient["lam"] / reals["gamma"]
        return {"phi": d_phi, "gamma": -d_phi * made["lam"]}


class GrowthFromRecruitment(Transform):
    def forward(self, reals: Reals) -> Reals:
        return {"lam": reals["phi"] + reals["f"]}

    def backward(self, reals: Reals, made: Reals, gradient: Reals) -> Reals:
        return {"phi": gradient["lam"], "f": gradient["lam"]}


@dataclass(frozen=True, eq=False)
class GrowthFromCounts(Transform):
    """`beta` times the ratio of counts to the `exponent` (their equation 25); or without a ratio, `lam_free`.

    Where there is a `count`, it is the factor by which each count is too high.
    """

    ratios: Array
    intervals: Array

    def forward(self, reals: Reals) -> Reals:
        whole = reals["beta"] * np.exp(reals.get("exponent", 1.0) * self._logs(reals))
        return {"lam": np.where(np.isnan(self.ratios), reals.get("lam_free", 1.0), whole ** (1 / self.intervals))}

    def backward(self, reals: Reals, made: Reals, gradient: Reals) -> Reals:
        d_log_whole = gradient["lam"] * made["lam"] / self.intervals
        slopes = {"beta": d_log_whole / reals["beta"], "exponent": d_log_whole * self._logs(reals)}
        if "count" in reals:
            d_logs = np.pad(d_log_whole * reals.get("exponent", 1.0) * ~np.isnan(self.ratios), ((0, 0), (1, 1), (0, 0)))
            slopes["count"] = np.diff(d_logs, axis=1) / reals["count"]
        return {name: slope for name, slope in (slopes | {"lam_free": gradient["lam"]}).items() if name in reals}

    def _logs(self, reals: Reals) -> Array:
        logs = np.nan_to_num(np.log(self.ratios))
        return logs - np.diff(np.log(reals["count"]), axis=1) if "count" in reals else logs


class RealisedGrowth(Transform):
    """The formulas give growth after the losses (their equation 8), and the terms take it without them."""

    def forward(self, reals: Reals) -> Reals:
        return {"growth": reals["growth"] / spared_share(reals["capture"], reals["eta"])}

    def backward(self, reals: Reals, made: Reals, gradient: Reals) -> Reals:
        p, eta = reals["capture"], reals["eta"]
        d_growth = gradient["growth"] / spared_share(p, eta)
        d_spared = -d_growth * made["growth"]
        d_p = np.concatenate([-d_spared * (1 - eta), np.zeros_like(d_spared[:, :1])], axis=1)
        return {"growth": d_growth, "capture": d_p, "eta": d_spared * p[:, :-1]}
