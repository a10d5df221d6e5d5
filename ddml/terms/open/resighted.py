"""The POPAN form where unmarked animals are counted and left unmarked (Nichols and Hines 2002, section 2.3.4).

The data hold each such sighting as a loss. The animal stays, so the likelihood lets its survivors enter again.
`pent`, `f0` and the superpopulation are those of the real animals, each taken once.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from ddml.arrays import Array
from ddml.core.problem import Description, Fitted, Problem, Starts
from ddml.design.design import Design, Reals
from ddml.inference.solution import Quantity
from ddml.likelihoods.terms import Evaluation, log_term
from ddml.terms.captures.data import Captures
from ddml.terms.captures.recaptures import LossesAsGiven, followed
from ddml.terms.open import superpopulation
from ddml.terms.open.superpopulation import Catch, Superpopulation


class Resighted(Superpopulation):
    """The occasion of each sighting of an animal without a mark, and the number never marked."""

    def statistics(self, data: Captures, design: Design) -> Catch:
        return Catch.of(data, design, resighting=True)

    def evaluate(self, statistics: Catch, reals: Reals, barrier: float) -> Evaluation:
        catch, values, real, whole = _with_returns(statistics, reals)
        llf, gradient = super().evaluate(catch, values, barrier)
        constraint, d_share = log_term(np.zeros((1, 1)), values["N"] / whole, barrier)
        d_entries = gradient["pent"] / whole
        d_whole = (
            gradient["N"] - (d_entries * values["pent"]).sum(axis=1, keepdims=True) + d_share * catch.total / whole**2
        )
        return llf + constraint, gradient | {
            "survival": gradient["survival"] + statistics.tally.lost[:-1] * (d_entries + d_whole),
            "pent": d_entries * real,
            "N": d_whole + (d_entries * reals["pent"]).sum(axis=1, keepdims=True),
        }

    def expectation(self, statistics: Catch, reals: Reals, as_released: bool) -> list[Array]:
        return super().expectation(*_with_returns(statistics, reals)[:2], as_released)

    def log_chances(self, data: Captures, reals: Reals) -> Array:
        marked = (data.tally.first - data.tally.lost).sum(axis=0)
        return super().log_chances(data, _with_returns(Catch(data.tally, marked, 0 * marked), reals)[1])


class _LeftUnmarked(LossesAsGiven):
    """Only an animal with no earlier record can be one that is just counted."""

    def log_chances(self, data: Captures, reals: Reals) -> Array:
        histories, shares = data.distinct, _counted_shares(data)
        first = histories.caught.argmax(axis=1)
        share = np.where(first < len(shares) - 1, shares[first, histories.stratum], 0.0)
        return np.log(np.where(histories.ends_at_first, share, 1 - share))[None]


def with_resighting(description: Description[Captures]) -> Description[Captures]:
    return description.adding(
        slots={"N": replace(description.slots["N"], block=partial(superpopulation.unseen_block, resighting=True))},
        options={"resighting"},
        settings=["resighting"],
        terms={"first captures": Resighted(), "losses as given": _LeftUnmarked()},
        derived=dict.fromkeys(("f0", "N_super"), _ever_present),
        simulator=_drawn,
        scores=None,
    ).searching(starts=[_starts], is_constrained=True)


def _counted_shares(data: Captures) -> Array:
    return np.minimum(data.tally.lost / np.maximum(data.tally.first, 1), 1)


def _with_returns(catch: Catch, reals: Reals) -> tuple[Catch, Reals, Array, Array]:
    """The catch and values of a study in which each return is a new animal; and the real and that superpopulation."""
    returns, real = catch.tally.lost[:-1] * reals["survival"], catch.total + catch.f0(reals)
    whole, sighted = real + returns.sum(axis=1, keepdims=True), catch.tally.first.sum(axis=0)
    values = reals | {"pent": (real * reals["pent"] + returns) / whole, "N": whole - sighted}
    return Catch(catch.tally, sighted, 0 * sighted), values, real, whole


def _ever_present(fit: Fitted[Captures], name: str) -> Quantity:
    """The likelihood takes the survivors of the counted animals at their expected number."""
    problem, quantity = fit.problem, superpopulation.quantity(fit, name)
    phi, block = problem.values(fit.point[None])["survival"][0], problem.design.blocks["N"]
    variances = np.maximum(problem.data.tally.lost[:-1] * phi * (1 - phi), 0.0).sum(axis=0)
    errors = np.diag(np.sqrt(variances) * np.isnan(block.fixed_cells()[0]))
    if name == "f0":
        members = np.equal.outer(np.arange(block.n_rows), block.layout().rows.ravel())
        errors = members / members.sum(axis=1, keepdims=True) @ errors
    return replace(quantity, outside_errors=errors)


def _starts(problem: Problem[Captures], caution: int | None, earlier: Starts) -> Starts:
    # Too many is safe, but too few could not have given the counts.
    return {"N": earlier["N"] + problem.data.tally.lost.sum(axis=0).max()}


def _drawn(problem: Problem[Captures], point: Array, rng: np.random.Generator) -> Captures:
    """An animal that is seen with no earlier record is marked, or found to be so, as often as then in the data."""
    data, values, example = problem.data, problem.values(point[None]), problem.layout.strata.example
    (phi, p, pent), (n_times, n_groups) = (
        (values[name][0].clip(0, 1) for name in ("survival", "capture", "pent")),
        data.tally.first.shape,
    )
    totals = np.rint(superpopulation.ever_present(problem, values)[0, 0]).astype(np.int64)
    shares = np.vstack([np.maximum(1 - pent.sum(axis=0), 0.0), pent])
    entries, unmarked = rng.multinomial(totals, (shares / shares.sum(axis=0)).T).T, 0 * totals
    counted, marked = np.zeros((2, n_times, n_groups), dtype=np.int64)
    for t in range(n_times):
        unmarked = entries[t] + (rng.binomial(unmarked, phi[t - 1]) if t else 0)
        seen = rng.binomial(unmarked, p[t])
        counted[t] = rng.binomial(seen, _counted_shares(data)[t])
        marked[t] = seen - counted[t]
        unmarked -= marked[t]
    first, group = np.divmod(np.arange(marked.size).repeat(marked.ravel()), n_groups)
    caught = followed(data, values, first, 0 * first, group, np.zeros(len(first), dtype=bool), 0.0 * marked, rng)[0]
    times, groups = np.nonzero(counted)
    marks, freq = (
        np.vstack([caught, np.eye(n_times, dtype=bool)[times]]),
        np.append(np.ones_like(first), -counted[times, groups]),
    )
    return data.drawn(marks, freq, example[np.append(group, groups)], is_individual=False)
