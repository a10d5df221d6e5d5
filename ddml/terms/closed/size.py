"""The size of a closed population: the animals caught plus `f0`, or else the sum of 1 / p* over them (Huggins 1989)."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ddml.arrays import Array
from ddml.core.problem import Doubt, Fitted, Problem, Starts
from ddml.core.quantities import modelled
from ddml.design.links import LINKS
from ddml.errors import ModelError, ReliabilityWarning, listing
from ddml.inference.estimates import BOUNDARY, CONFOUNDED
from ddml.inference.sensitivities import GroupedRows
from ddml.inference.solution import Quantity
from ddml.inference.status import Range
from ddml.likelihoods.closed_captures import ever_caught, first_captures
from ddml.terms.closed.captures import ClosedCaptures, chances
from ddml.terms.hidden.classes import class_mean


def size(fit: Fitted[ClosedCaptures], name: str) -> Quantity:
    problem, layout = fit.problem, fit.problem.layout
    animals, groups = problem.data.total[0], layout.membership()
    caught, errors = animals @ groups, None

    def sizes(points: Array) -> Array:
        if "f0" in problem.design.blocks:
            return caught + problem.design.reals(points)["f0"][:, 0] @ groups
        return caught + (animals * _odds_of_no_capture(problem, points)) @ groups

    if "f0" not in problem.design.blocks:
        # Which animals were caught is itself a matter of chance, though the likelihood takes it as given.
        odds = _odds_of_no_capture(problem, fit.point[None])[0]
        errors = np.diag(np.sqrt(np.nan_to_num((animals * odds * (1 + odds)) @ groups)))
    labels = layout.labels(None, layout.histories.groups)
    return Quantity(labels, sizes, Range(lower=caught), LINKS["log"], caught, outside_errors=errors, null=_null(fit))


def never_caught(fit: Fitted[ClosedCaptures], name: str) -> Quantity:
    """A simulated study keeps the size, so its own catch settles how many it missed."""
    problem = fit.problem

    def realised(point: Array, rng: np.random.Generator) -> Array:
        rows, f0 = problem.design.blocks[name].layout().rows.ravel(), problem.design.reals(point[None])[name][0, 0]
        missed = np.rint(problem.layout.tally.first.sum(axis=0) + f0) - problem.data.total[0]
        return np.bincount(rows, missed) / np.bincount(rows)

    return replace(modelled(problem.design, name), realised=realised)


def starts(problem: Problem[ClosedCaptures], caution: int | None, earlier: Starts) -> Starts:
    data, n_times = problem.data, len(problem.layout.times)
    caught, missed = data.trials[1].caught.sum(), data.trials[1].missed.sum()
    c = (caught + 0.5) / (caught + missed + 1)
    # Removals have no recaptures to go by, and where p* is near 1 the likelihood is too flat to start on.
    p = min(c if caught else 1.5 / n_times, 1 - 0.02 ** (1 / n_times))
    never = (1 - p) ** n_times
    return {"p": p, "c": c, "f0": (data.total + 1) * never / (1 - never)}


def require_information(problem: Problem[ClosedCaptures]) -> None:
    blocks, tally = problem.design.blocks, problem.data.tally
    is_tied = "c" not in blocks and "c" not in blocks["p"].spec.names
    is_free = all(blocks[name].n_free == blocks[name].n_rows for name in blocks.keys() & {"p", "f0"})
    if is_tied and is_free and not (tally.recaptured.any() or tally.lost.any()):
        raise ModelError(
            "No animal was caught twice, so the population could be of any size. Check that each animal's captures are "
            "in one row. If the animals were removed, give their frequencies a minus sign."
        )


def check_size(fit: Fitted[ClosedCaptures]) -> Iterator[Doubt]:
    sizes = fit.estimates("N")
    assert sizes.floor is not None
    if rows := sizes.rows_with(CONFOUNDED, "N"):
        yield (
            ReliabilityWarning,
            f"The data do not determine {listing(rows)}. Either p at the last occasion is free of c and of the earlier "
            "p, or first captures do not decline, or some animals are almost never caught. Simplify p.",
        )
    if (held := (sizes.status == BOUNDARY) & (sizes.values > sizes.floor + 0.5)).any():
        yield (
            ReliabilityWarning,
            f"{listing(np.array(sizes.row_names('N'))[held])} is held by an estimate on a boundary, and could be far "
            "from this value. Use estimates('N', method='profile'), or simplify p.",
        )


def note_size(fit: Fitted[ClosedCaptures]) -> Iterator[str]:
    sizes, f0 = fit.estimates("N"), fit.problem.design.blocks.get("f0")
    assert sizes.floor is not None
    if np.any((sizes.status == BOUNDARY) & (sizes.values <= sizes.floor + 0.5)):
        yield "N is estimated as the number caught. For its interval, use estimates('N', method='profile')."
    if f0 is not None and f0.n_free > 0 and f0.n_rows < fit.problem.layout.n_strata:
        yield "Groups share f0, the number never caught. To give each its own, name the groups in f0."


def _null(fit: Fitted[ClosedCaptures]) -> Array | None:
    """The directions that first captures leave open, in the groups where recaptures say nothing of them.

    That is so if no animal was released, or if a response to capture is infinite. The full likelihood still rises
    toward f0 = 0 there, which would pass for a count of every animal.
    """
    problem, n_strata, again = fit.problem, fit.problem.layout.n_strata, fit.problem.data.trials[1]
    caught, missed = again.caught.sum(axis=0), again.missed.sum(axis=0)
    is_silent = caught * missed == 0 if "c" in problem.design.blocks["p"].spec.names else caught + missed == 0
    if "f0" not in problem.design.blocks or not is_silent.any():
        return None

    def expected(points: Array) -> Array:
        values = problem.values(points)
        p, c = chances(values, n_strata)
        firsts = class_mean(first_captures(p) * (problem.data.total.mean() + values["f0"]), values)
        return np.hstack([part.reshape(len(points), -1) for part in (firsts, c * ~is_silent)])

    generic = fit.solution.generic
    found = GroupedRows.of(expected, problem.blocks, problem.cost, generic).null_space(generic)
    return np.hstack([fit.solution.null, found])


def _odds_of_no_capture(problem: Problem[ClosedCaptures], points: Array) -> Array:
    values = problem.values(points)
    seen, never, _ = ever_caught(values["p"][:, :, : problem.layout.n_strata])
    return (class_mean(never, values) / class_mean(seen, values))[:, 0]
