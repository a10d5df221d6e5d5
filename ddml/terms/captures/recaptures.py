"""What follows each animal's first release: its recaptures, and any loss."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import autograd.numpy as anp
import numpy as np

from ddml.arrays import Array
from ddml.core.layout import Slot
from ddml.core.parts import Term
from ddml.core.problem import Description, Problem, Search
from ddml.data.tallies import Tally, repeats
from ddml.design.design import Design, Reals
from ddml.inference.complex_step import jacobian
from ddml.inference.numerical import with_jacobian
from ddml.likelihoods.by_history import log_products, never_seen_after_capture, recapture_cells
from ddml.likelihoods.recapture import recapture_likelihood, recapture_means
from ddml.likelihoods.saturated import saturated_likelihood
from ddml.likelihoods.terms import Evaluation, in_parts
from ddml.likelihoods.trap import trap_likelihood, trap_means
from ddml.terms.captures.data import Captures, signs
from ddml.terms.captures.draws import draw_categories, draw_recaptures
from ddml.terms.captures.requirements import contradiction, require_recaptures
from ddml.terms.captures.starts import survival_starts
from ddml.terms.captures.transforms import Capture


class Releases(NamedTuple):
    """In the order in which the model follows an animal."""

    tally: Tally
    repeats: Array | None  # the animals caught at both ends of each interval
    possible: Array  # where an animal might have been released


@dataclass(frozen=True)
class Recaptures(Term[Captures, Releases]):
    """The Cormack-Jolly-Seber likelihood, with or without a trap response (Pradel 1993)."""

    has_trap: bool = False
    doubts_first_releases: bool = False  # whether they hold transients, so that only those seen again tell of the rates
    is_stackable = True

    def statistics(self, data: Captures, design: Design) -> Releases:
        counts, possible = data.tally, data.layout.strata.can_release(len(data.layout.times))
        if data.is_reversed:
            backward = Tally(counts.caught[::-1], counts.last[::-1], counts.first[::-1], 0 * counts.lost)
            return Releases(backward, None, possible[::-1])
        again = repeats(data.caught, data.freq, data.stratum, data.layout.n_strata) if self.has_trap else None
        return Releases(counts, again, possible)

    def evaluate(self, statistics: Releases, reals: Reals, barrier: float) -> Evaluation:
        phi, p = steps(reals)
        if statistics.repeats is None:
            llf, gradient = in_parts(recapture_likelihood, statistics.tally, phi, p, barrier=barrier)
        else:
            llf, gradient = trap_likelihood(statistics.tally, statistics.repeats, phi, p, barrier)
        d_phi = gradient["phi"] if phi is reals["survival"] else np.add(*np.split(gradient["phi"], 2, axis=2))
        return llf, {"survival": d_phi, "recapture": gradient["p"]}

    def expectation(self, statistics: Releases, reals: Reals, as_released: bool) -> list[Array]:
        released = statistics.tally.released > 0 if as_released else statistics.possible
        if self.doubts_first_releases:
            again = 1 - never_seen_after_capture(*steps(reals), released.shape[1])
            is_first = released & (np.cumsum(released, axis=0) == 1)
            released = released[:-1] / np.where(is_first[:-1] & (again != 0), again, 1.0)
        else:
            released = released[:-1]
        return [(trap_means if self.has_trap else recapture_means)(released, *steps(reals))]

    def factors(self, data: Captures) -> Any:
        return data.recapture_factors(self.has_trap)

    def cells(self, reals: Reals, n_strata: int) -> list[Any]:
        return recapture_cells(*steps(reals), n_strata)

    def log_chances(self, data: Captures, reals: Reals) -> Any:
        return log_products(self.factors(data), *self.cells(reals, data.layout.n_strata))

    def saturated(self, data: Captures) -> float:
        return saturated_histories(data)


class LossesAsGiven(Term[Captures, None]):
    """Losses that a likelihood conditions on. It adds nothing, but the chance of a whole history holds them."""

    def statistics(self, data: Captures, design: Design) -> None:
        return None

    def evaluate(self, statistics: None, reals: Reals, barrier: float) -> Evaluation:
        return np.zeros(1), {}

    def expectation(self, statistics: None, reals: Reals, as_released: bool) -> list[Array]:
        return []

    def log_chances(self, data: Captures, reals: Reals) -> Any:
        shares = data.loss_shares[None, :-1]
        return log_products(data.fate_factors, 1 - shares, shares)


def of_histories(family: str, slots: Mapping[str, Slot], **parts: Any) -> Description[Captures]:
    """What every model of capture histories starts from."""
    return Description[Captures](
        family,
        slots,
        scores=history_scores,
        search=Search(starts=[survival_starts], explain=contradiction),
        requirements=[require_recaptures],
    ).adding(**parts)


def with_trap_response(description: Description[Captures]) -> Description[Captures]:
    """Chances that depend on whether the animal was caught last time."""
    if isinstance(description.transforms["capture"], Capture):
        description = description.adding(transforms={"capture": Capture(has_trap=True)})
    recaptures = description.terms["recaptures"]
    assert isinstance(recaptures, Recaptures)
    return description.adding(terms={"recaptures": replace(recaptures, has_trap=True)})


def steps(reals: Reals) -> tuple[Any, Any]:
    """Survival and recapture on the same strata, though only recapture may have a trap response."""
    phi, p = reals["survival"], reals["recapture"]
    return phi if phi.shape[2] == p.shape[2] else anp.concatenate([phi, phi], axis=2), p


def saturated_histories(data: Captures, *, with_losses: bool = False) -> float:
    return saturated_likelihood(data.marks, data.freq, data.multinomials, with_losses=with_losses)


def history_scores(problem: Problem[Captures], point: Array) -> tuple[Array, Array]:
    histories = problem.data.distinct
    if problem.is_analytic:
        return jacobian(problem.log_chances, point, max(histories.caught.size, problem.cost)), histories.animals
    return jacobian(with_jacobian(problem.log_chances), point, 1), histories.animals


def followed(
    data: Captures,
    values: Reals,
    start: Array,
    kind: Array,
    stratum: Array,
    lost: Array,
    loss: Array,
    rng: np.random.Generator,
) -> tuple[Array, Array]:
    """The captures of animals from their start on, and whether each was lost. `kind` is the hidden class."""
    n_strata, n_kinds = data.layout.n_strata, len(values["survival"])
    # The hidden classes stand side by side, within each condition of the trap response.
    phi, p = (
        rate.reshape(n_kinds, rate.shape[1], -1, n_strata).transpose(1, 2, 0, 3).reshape(1, rate.shape[1], -1)
        for rate in steps(values)
    )
    return draw_recaptures(start, kind * n_strata + stratum, phi, p, np.tile(loss, n_kinds), lost, rng)


def draw_from_releases(problem: Problem[Captures], point: Array, rng: np.random.Generator) -> Captures:
    """Each animal keeps the capture that the model is given. Recaptures are lost as often as then in the data."""
    data, values = problem.data, problem.values(point[None])
    row, start, lost = data.animals()
    stratum = data.stratum[row]
    kind = draw_categories(values["shares"][0], stratum, rng) if "shares" in values else 0 * row
    caught, lost = followed(data, values, start, kind, stratum, lost, data.loss_shares, rng)
    if data.is_reversed:
        caught, lost = caught[:, ::-1], data.freq[row] < 0
    return data.drawn(caught, signs(lost), data.rows[row])
