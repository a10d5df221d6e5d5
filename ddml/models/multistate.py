"""The multistate model of survival and movement."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, ClassVar, NoReturn

import numpy as np

from ddml.arrays import Array
from ddml.data.histories import Histories
from ddml.design.design import Reals
from ddml.design.parameter import BOUNDED_LINKS, PHI, Parameter
from ddml.design.strata import STATE, Variants
from ddml.errors import ModelError, choices
from ddml.inference.solution import Quantity, Solution
from ddml.models import quantities
from ddml.models.base import DesignData, Fixed, Links, TimeCovariates
from ddml.models.results import Results
from ddml.models.secondary import WITHIN_PERIODS
from ddml.models.starts import Rough
from ddml.models.states import StateModel, StatesWithinPeriods, state_names

_PHI, _PSI = replace(PHI, links=BOUNDED_LINKS), Parameter("psi", "start", links=("mlogit",), is_move=True)


class Multistate(StateModel):
    """Survival, capture and movement by state, given each first release (Arnason 1973; Brownie et al. 1993).

    Each letter, and each digit but 0, is a state. An animal survives by its state at the start of an interval, then
    moves, and is caught by its new state. Formulas may use ``state``, and the variables of `CJS` but ``just_caught``.
    Several starts are tried. ``llf`` and ``nobs`` are as in `CJS`. With a robust design, `p` is for one occasion in a
    period.

    Parameters
    ----------
    data : Histories
    phi, p : str
        The formulas for survival per unit of time, and for the chance of capture.
    psi : str
        The formula for the chance of moving from ``state`` to ``to_state`` over a whole interval, on the multinomial
        logit scale. Staying is the remainder, and is reported as ``remainder``.
    remainder : dict, optional
        For some states, another destination to be the remainder, as in ``{"Y": "A"}``. Staying is then modelled,
        and can be fixed at 0.
    unobservable : list of str, optional
        Further states, in which no animal is caught.
    time_covariates, fixed, links, design : optional
        As in `CJS`. ``fixed={"psi": {"state == 'B' and to_state == 'A'": 0}}`` forbids a move.

    Examples
    --------
    >>> import ddml, pandas as pd
    >>> frame = pd.DataFrame({"ch": ["AAB", "A0A", "AB0", "BA0", "B0B", "BBA", "A00", "B00"], "freq": 9})
    >>> ddml.Multistate(ddml.Histories(frame)).fit().estimates("psi")[["state", "to_state"]]
      state to_state
    0     A        B
    1     B        A
    """

    _FAMILY = "Multistate"
    _PARAMETERS: ClassVar[tuple[Parameter, ...]] = (
        _PHI,
        Parameter("p", "end", links=BOUNDED_LINKS, is_detection=True),
        _PSI,
    )
    _DERIVED: ClassVar[tuple[str, ...]] = ("remainder",)
    _LAYOUT_OPTIONS: ClassVar[tuple[str, ...]] = ("unobservable", "remainder")

    def __init__(
        self,
        data: Histories,
        *,
        phi: str = "~1",
        p: str = "~1",
        psi: str = "~ -1 + state:to_state",
        remainder: Mapping[str, str] | None = None,
        unobservable: Sequence[str] | None = None,
        time_covariates: TimeCovariates = None,
        fixed: Fixed = None,
        links: Links = None,
        design: DesignData = None,
    ) -> None:
        super().__init__(data, {"phi": phi, "p": p, "psi": psi}, time_covariates, fixed, links, design)
        self._remainders = _remainders(self._names, remainder)
        self._require_possible_moves()

    @classmethod
    def _variants(cls, data: Any, options: Mapping[str, Any]) -> dict[str, Variants]:
        names, n_seen = state_names(data, options)
        return {
            "phi": Variants({STATE: names}),
            "p": Variants({STATE: names}, np.arange(len(names))[None] < n_seen),
            "psi": Variants(
                {STATE: names, "to_state": names}, ~_remainders(names, options.get("remainder")).reshape(1, -1)
            ),
        }

    def _steps(self, reals: Reals) -> tuple[Any, Any, Any]:
        phi, p = self._by_state(self._survival(reals)), self._by_state(self._capture(reals))
        return phi[..., None] * self._moves(reals["psi"], self._remainders), 1 - phi, p[:, -phi.shape[1] :]

    def _start_values(self, rough: Rough) -> dict[str, Array | float]:
        phi, psi = self._state_starts(rough)
        return {"phi": phi, "p": rough.p, "psi": psi}

    def _quantity(self, name: str, solution: Solution) -> Quantity:
        if name != "remainder":
            return super()._quantity(name, solution)
        return quantities.remainders(self._design, "psi")

    def _contributions(self, results: Results, alpha: float) -> NoReturn:
        raise ModelError("Contributions come from reverse time. Use ddml.Origins(data).fit().contributions().")

    def _draw(self, reals: Reals, rng: np.random.Generator) -> Histories:
        """Each animal keeps its first release. Recaptures are lost as often as at that occasion in the data."""
        return self._as_drawn(reals, *self._drawn_states(reals, rng), rng)


class RobustMultistate(StatesWithinPeriods, Multistate, special_case_of=Multistate):
    _PARAMETERS = (_PHI, WITHIN_PERIODS[0], _PSI)
    _WITHOUT_COHORTS = ()

    @classmethod
    def _variants(cls, data: Any, options: Mapping[str, Any]) -> dict[str, Variants]:
        return Multistate._variants(data, options) | {"p": cls._within_variants(data, options)}


def _remainders(names: list[str], option: Any) -> Array:
    """For each state, the destination that is not modelled."""
    if not isinstance(option, Mapping | None):
        raise ModelError("remainder must give a destination for some states, as in {'Y': 'A'}.")
    chosen = {str(state): str(other) for state, other in (option or {}).items()}
    for name in (*chosen, *chosen.values()):
        if name not in names:
            raise ModelError(f"remainder: there is no state {name!r}. {choices(name, names)}")
    return np.equal.outer([chosen.get(name, name) for name in names], names)
