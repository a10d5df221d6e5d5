"""States in reverse time: where the animals in each came from (Nichols et al. 2000)."""

from typing import Any

import numpy as np
import pandas as pd

from ddml.arrays import Array
from ddml.core import quantities
from ddml.core.layout import at_times
from ddml.core.problem import Fitted
from ddml.design.design import Reals
from ddml.design.links import LINKS
from ddml.design.parameter import LAM
from ddml.design.strata import STATE
from ddml.inference.solution import Quantity
from ddml.inference.status import Range
from ddml.terms.captures.data import Captures
from ddml.terms.hidden.states import StateRecaptures, Steps, by_state, fates_by_state, transitions


def origins(reals: Reals, n_states: int, release_shares: Array | float) -> Steps:
    within, outside = _shares(reals, n_states)
    return within[:, ::-1], outside[:, ::-1], _caught_before(reals, n_states, release_shares)[:, -2::-1]


def quantity(term: StateRecaptures, names: list[str], is_old: Array, fit: Fitted[Captures], name: str) -> Quantity:
    """The `share` of each origin, and abundance `N` and growth `lam` by state."""
    problem, layout, n_states = fit.problem, fit.problem.layout, len(names)

    def labels(times: Array, states: Array) -> pd.DataFrame:
        return at_times(layout.labels().merge(pd.DataFrame({STATE: states}), how="cross"), times)

    of_old = labels(layout.times[:-1], np.array(names)[is_old])
    if name == "share":

        def shares(points: Array) -> Array:
            within, outside = _shares(problem.values(points), n_states)
            return np.concatenate([within, outside[..., None]], axis=4)[:, :, :, is_old]

        components = pd.DataFrame({"component": [f"from {origin}" for origin in [*names, "outside"]]})
        return Quantity(of_old.merge(components, how="cross"), shares, Range(is_chance=True), LINKS["logit"])

    (released, lost), release_shares = fates_by_state(problem.data, n_states), term.of(problem).release_shares

    def left(values: Reals) -> Array:
        return np.where(released > 0, released / _caught_before(values, n_states, release_shares), np.nan)

    def derive(values: Reals, sizes: Array) -> Array:
        growth = ((sizes + lost)[:, 1:] / sizes[:, :-1])[..., is_old]
        return sizes + lost if name == "N" else growth ** (1 / layout.intervals[:, None, None])

    p, caught = _caught_before(problem.values(fit.point[None]), n_states, release_shares)[0], (released + lost).ravel()
    bare = Quantity(of_old, np.asarray, quantities.rate_range(LAM, layout.intervals), LINKS["log"])
    if name == "N":
        bare = Quantity(labels(layout.times, np.array(names)), np.asarray, Range(lower=caught), LINKS["log"], caught)
    return quantities.with_sizes(fit, bare, derive, left, np.nan_to_num(np.sqrt(released * (1 - p)) / p))


def _shares(reals: Reals, n_states: int) -> tuple[Any, Any]:
    """Of each state's animals, those from each state and those from outside."""
    gamma = by_state(reals["survival"], n_states)
    return gamma[..., None] * transitions(reals["origin"], np.eye(n_states)), 1 - gamma


def _caught_before(reals: Reals, n_states: int, release_shares: Array | float) -> Any:
    """The chance that an animal present just after an occasion was caught at it."""
    star = by_state(reals["capture"], n_states)
    return star * release_shares / (1 - star * (1 - release_shares))
