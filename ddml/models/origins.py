"""Where the animals in each state came from: the multistate model in reverse time."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from ddml.arrays import Array
from ddml.data.histories import Histories, as_names
from ddml.data.tallies import first_and_last
from ddml.design.design import Reals
from ddml.design.links import LINKS
from ddml.design.parameter import BOUNDED_LINKS, GAMMA, LAM, Parameter
from ddml.design.strata import STATE, Variants
from ddml.errors import DataError, ModelError, choices
from ddml.inference.solution import Quantity, Solution
from ddml.inference.status import Range
from ddml.likelihoods.by_history import Distinct
from ddml.likelihoods.saturated import saturated_likelihood
from ddml.likelihoods.traced import compounded
from ddml.models import quantities
from ddml.models.base import DesignData, Fixed, Links, TimeCovariates
from ddml.models.growth import Contributions
from ddml.models.results import Results
from ddml.models.secondary import WITHIN_PERIODS
from ddml.models.starts import Rough
from ddml.models.states import StateModel, StatesWithinPeriods, state_names


class Origins(StateModel):
    """Contributions to growth by origin, from multistate data in reverse time (Nichols et al. 2000).

    Given each animal's last capture, an animal in a ``state`` was somewhere in the study at the occasion before with
    the chance `gamma`, and if so in another state, ``from_state``, with the chance `origin`. ``contributions()`` gives
    the share of each state and of the outside. ``N`` and ``lam`` are by state, and take each capture to stand for 1 / p
    animals.

    Parameters
    ----------
    data : Histories
        With a robust design, `p` is for one occasion in a period.
    gamma, origin : str
        Their ``time`` is the start of an interval. `gamma` is per unit of time.
    p : str
        The formula for the chance of capture. Without a robust design, it is as in `Seniority`.
    young : list of str, optional
        The states of animals born in that period, which have no past. Their share is confounded with that of
        immigrants, unless the design is robust or their `p` is fixed.
    time_covariates, fixed, links, design : optional
        As in `Multistate`.

    Examples
    --------
    >>> import ddml, pandas as pd
    >>> frame = pd.DataFrame({"ch": ["AAB", "A0A", "0BA", "0AB", "B0B", "BBA", "00A", "00B"], "freq": 9})
    >>> ddml.Origins(ddml.Histories(frame), p="~1").fit().contributions().components
    ['from A', 'from B', 'from outside']
    """

    _FAMILY = "Origins"
    _PARAMETERS: ClassVar[tuple[Parameter, ...]] = (
        replace(GAMMA, links=BOUNDED_LINKS),
        Parameter("origin", "start", links=("mlogit",), is_move=True),
        WITHIN_PERIODS[0],
    )
    _DERIVED: ClassVar[tuple[str, ...]] = ("share", "N", "lam")
    _LAYOUT_OPTIONS: ClassVar[tuple[str, ...]] = ("young",)
    _CONDITIONS_ON_RELEASE = False

    def __init__(
        self,
        data: Histories,
        *,
        gamma: str = "~state",
        origin: str = "~ -1 + state:from_state",
        p: str = "~state",
        young: Sequence[str] | None = None,
        time_covariates: TimeCovariates = None,
        fixed: Fixed = None,
        links: Links = None,
        design: DesignData = None,
    ) -> None:
        super().__init__(data, {"gamma": gamma, "origin": origin, "p": p}, time_covariates, fixed, links, design)
        self._is_old = _old_states(data, self._keywords)
        codes = self._state_codes[:, ::-1]
        if (later := np.append(False, ~self._is_old)[codes] & (np.cumsum(codes > 0, axis=1) > 1)).any():
            history = data._frame["ch"].iloc[later.any(axis=1).argmax()]
            raise DataError(f"The history {history!r} has a young state after an earlier capture. Correct it.")
        self._require_possible_moves()

    @classmethod
    def _variants(cls, data: Any, options: Mapping[str, Any]) -> dict[str, Variants]:
        names, is_old = state_names(data, {})[0], _old_states(data, options)
        moves = is_old[:, None] & ~np.eye(len(names), dtype=bool)
        return {
            "gamma": Variants({STATE: names}, is_old[None]),
            "origin": Variants({STATE: names, "from_state": names}, moves.reshape(1, -1)),
            "p": Variants({STATE: names}),
        }

    @property
    def nobs(self) -> int:
        """The captures after the first occasion."""
        return int(self._tally.caught[1:].sum())

    @cached_property
    def _state_codes(self) -> Array:
        return self._codes_in_order()[:, ::-1]

    @property
    def _ends_early(self) -> Array:
        return np.zeros(len(self._histories._freq), dtype=bool)

    def _lost(self) -> Array:
        return self._ends_early

    @cached_property
    def _loss_shares(self) -> Array:
        return np.zeros(self._tally.caught.shape)

    @cached_property
    def _counts(self) -> tuple[Array, Array]:
        """The animals released and lost, by (time, class, state)."""
        data, codes = self._histories, self._state_codes[:, ::-1]
        row, time = np.nonzero(codes)
        is_lost = (data._freq < 0)[row] & (time == first_and_last(data._caught)[1][row])
        counts = np.zeros((2, *self._tally.caught.shape, self._n_states))
        np.add.at(counts, (is_lost * 1, time, self._strata.code[row], codes[row, time] - 1), np.abs(data._freq)[row])
        return counts[0], counts[1]

    def _back_capture(self, reals: Reals) -> Any:
        """The chance that an animal present just after an occasion was caught at it."""
        return self._by_state(self._capture(reals))

    def _shares(self, reals: Reals) -> tuple[Any, Any]:
        gamma = self._by_state(compounded(reals["gamma"], self._histories._intervals))
        return gamma[..., None] * self._moves(reals["origin"], np.eye(self._n_states)), 1 - gamma

    def _steps(self, reals: Reals) -> tuple[Any, Any, Any]:
        within, outside = self._shares(reals)
        return within[:, ::-1], outside[:, ::-1], self._back_capture(reals)[:, -2::-1]

    def _release_patterns(self) -> tuple[Array, Array]:
        observed = super()._release_patterns()[1]
        return observed | self._is_seen(observed), observed

    def _start_values(self, rough: Rough) -> dict[str, Array | float]:
        gamma, origin = self._state_starts(rough)
        return {"gamma": gamma, "origin": origin, "p": rough.p}

    def _n_possible(self, histories: Distinct, reals: Reals) -> Array:
        kinds = np.cumprod(1 + np.broadcast_to(self._capture_kinds, (histories.caught.shape[1], 1)))
        return np.append(1.0, kinds)[first_and_last(histories.caught)[1]]

    def _releases(self) -> tuple[Array, Array, Array]:
        source = super()._releases()[0]
        return source, (self._state_codes > 0).argmax(axis=1)[source], self._ends_early[source]

    def _draw(self, reals: Reals, rng: np.random.Generator) -> Histories:
        """Each animal keeps its last capture, and its fate there."""
        source, codes, _ = self._drawn_states(reals, rng)
        return self._as_drawn(reals, source, codes[:, ::-1], self._histories._freq[source] < 0, rng)

    def _labels(self, times: Array, states: Array) -> pd.DataFrame:
        classes = quantities.class_labels(self._histories, self._columns)
        return quantities.at_times(classes.merge(pd.DataFrame({STATE: states}), how="cross"), times)

    @property
    def _components(self) -> list[str]:
        return [f"from {name}" for name in [*self._names, "outside"]]

    def _quantity(self, name: str, solution: Solution) -> Quantity:
        if name not in self._DERIVED:
            return super()._quantity(name, solution)
        data, (released, lost), names = self._histories, self._counts, np.array(self._names)
        labels = self._labels(data._times[:-1], names[self._is_old])
        if name == "share":

            def shares(points: Array) -> Array:
                within, outside = self._shares(self._design.reals(points))
                return np.concatenate([within, outside[..., None]], axis=4)[:, :, :, self._is_old]

            labels = labels.merge(pd.DataFrame({"component": self._components}), how="cross")
            return Quantity(labels, shares, Range(is_chance=True), LINKS["logit"])

        def left(reals: Reals) -> Array:
            return np.where(released > 0, released / self._back_capture(reals), np.nan)

        def derive(reals: Reals, sizes: Array) -> Array:
            growth = ((sizes + lost)[:, 1:] / sizes[:, :-1])[..., self._is_old]
            return sizes + lost if name == "N" else growth ** (1 / data._intervals[:, None, None])

        p, caught = self._back_capture(self._design.reals(solution.maximum.point[None]))[0], (released + lost).ravel()
        own = Quantity(labels, np.asarray, quantities.rate_range(LAM, data._intervals), LINKS["log"])
        if name == "N":
            own = Quantity(
                self._labels(data._times, names), np.asarray, Range(lower=caught), LINKS["log"], floor=caught
            )
        return quantities.with_sizes(
            self._design, own, derive, left, np.nan_to_num(np.sqrt(released * (1 - p)) / p), solution
        )

    def _contributions(self, results: Results, alpha: float) -> Contributions:
        labels = self._labels(self._histories._times[:-1], np.array(self._names)[self._is_old])
        n_parts = len(self._components)
        return Contributions(
            self._components, results, "share", lambda own: own.reshape(*own.shape[:2], -1, n_parts), labels, alpha
        )


class RobustOrigins(StatesWithinPeriods, Origins, special_case_of=Origins):
    @classmethod
    def _variants(cls, data: Any, options: Mapping[str, Any]) -> dict[str, Variants]:
        return Origins._variants(data, options) | {"p": cls._within_variants(data, {})}

    def _lost(self) -> Array:
        return StateModel._lost(self)

    def _back_capture(self, reals: Reals) -> Any:
        released, lost = self._counts
        star, eta = super()._back_capture(reals), (released + 1e-9) / (released + lost + 1e-9)
        return star * eta / (1 - star * (1 - eta))

    def _saturated_llf(self) -> float:
        data = self._source
        return saturated_likelihood(data._symbols * data._caught, data._freq, self._multinomials(), with_losses=False)


def _old_states(data: Histories, options: Mapping[str, Any]) -> Array:
    names, young = list(data._states()), [str(name) for name in as_names(options.get("young"))]
    for name in young:
        if name not in names:
            raise ModelError(f"young: the histories have no state {name!r}. {choices(name, names)}")
    if set(young) == set(names):
        raise ModelError("young lists every state, so no animal has a past. Leave the adult states out of it.")
    return ~np.isin(names, young)
