"""The robust design, with temporary emigration."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import autograd.numpy as anp
import numpy as np

from ddml.arrays import Array
from ddml.data.histories import Histories
from ddml.design.block import Block
from ddml.design.design import Reals
from ddml.design.parameter import BOUNDED_LINKS, PHI, Parameter
from ddml.design.specification import Specification
from ddml.errors import ModelError
from ddml.inference.solution import Quantity, Solution
from ddml.likelihoods.by_history import Distinct
from ddml.likelihoods.terms import Evaluation
from ddml.likelihoods.traced import differentiated
from ddml.models import quantities
from ddml.models.base import DesignData, Fixed, Links, TimeCovariates
from ddml.models.hidden_states import HiddenStates
from ddml.models.period_sizes import F0, PeriodSizes
from ddml.models.results import Results
from ddml.models.secondary import WITHIN_PERIODS
from ddml.models.starts import Rough


class RobustDesign(PeriodSizes, HiddenStates):
    """Closed periods within an open study (Pollock 1982; Kendall, Nichols and Hines 1997).

    Intervals of 0 in the data join occasions into a primary period. ``time`` is the period, and ``occasion`` the place
    within it. Derived for each period are ``N``, the animals present, and ``B``, ``lam``, ``gamma`` and ``f``, which
    follow from it. ``nobs`` counts all captures.

    Parameters
    ----------
    data : Histories
    phi : str
        The formula for survival per unit of time, whether present or away.
    p, c : str
        The formulas for the chances of a first capture in a period, and of a recapture within it. By default `c` is
        `p`. They may hold ``mixture``.
    leave : str, optional
        The formula for the chance that an animal which is present is away in the next period: MARK's gamma''. By
        default there is no temporary emigration.
    stay_away : str, optional
        The same for one that is away: MARK's gamma'. By default it is `leave`, which makes emigration random.
    f0 : str or None
        The formula for the log of the number present but not caught. None gives Huggins' conditional form, in which `p`
        and `c` may depend on individual covariates.
    pi : str, optional
        The formula for the share of the first class of a mixture.
    time_covariates, fixed, links, design : optional
        As in `CJS`. Links must keep chances within 0 and 1.

    Examples
    --------
    >>> import ddml
    >>> data = ddml.Histories(ddml.load_sample().to_frame(), intervals=([0, 1] * 15)[:-1], groups=[])  # only a sketch
    >>> list(ddml.RobustDesign(data).fit().estimates("N"))
    ['time', 'estimate', 'se', 'lower', 'upper', 'status']
    """

    _FAMILY = "RobustDesign"
    _PARAMETERS = (
        replace(PHI, links=BOUNDED_LINKS),
        Parameter("leave", "start", links=BOUNDED_LINKS),
        Parameter("stay_away", "start", links=BOUNDED_LINKS),
        *WITHIN_PERIODS,
        F0,
    )
    _DERIVED = ("N", "B", "lam", "gamma", "f")

    def __init__(
        self,
        data: Histories,
        *,
        phi: str = "~1",
        p: str = "~1",
        c: str | None = None,
        leave: str | None = None,
        stay_away: str | None = None,
        f0: str | None = "~time",
        pi: str | None = None,
        time_covariates: TimeCovariates = None,
        fixed: Fixed = None,
        links: Links = None,
        design: DesignData = None,
    ) -> None:
        if stay_away is not None and leave is None:
            raise ModelError("stay_away needs a formula for leave too, since no animal is away without it.")
        given = {"phi": phi, "p": p, "c": c, "leave": leave, "stay_away": stay_away, "f0": f0}
        formulas: dict[str, Any] = {
            name: text for name, text in given.items() if text is not None or name in ("phi", "p")
        }
        super().__init__(data, formulas | self._share_formula(pi), time_covariates, fixed, links, design)
        if f0 is not None:
            self._require_groups_only(("p", "c", "pi", "f0"), "f0=None")

    @property
    def _has_sandwich(self) -> bool:
        return "f0" not in self._design.blocks

    @property
    def _n_states(self) -> int:
        return 1 + ("leave" in self._design.blocks)

    @cached_property
    def _state_codes(self) -> Array:
        return self._histories._caught * 1

    def _block(self, spec: Specification) -> Block:
        if spec.parameter.name != "stay_away":
            return super()._block(spec)
        # An animal is present at its release, so none can be away in the interval that follows.
        return Block(spec, self._strata, used=np.arange(len(spec.variables.occasions))[:, None] > self._strata.entry)

    def _steps(self, reals: Reals) -> tuple[Any, Any, Any]:
        phi, star = self._survival(reals)[..., None], self._capture(reals)[:, 1:, :, None]
        if "leave" not in reals:
            return phi[..., None], 1 - phi, star
        away = anp.stack([reals["leave"], reals.get("stay_away", reals["leave"])], axis=-1)
        return phi[..., None] * anp.stack([1 - away, away], axis=-1), (1 - phi) * np.ones(2), star * np.array([1, 0])

    def _kernel(self, reals: Reals, barrier: float) -> Evaluation:
        evaluation = differentiated(lambda own: self._open_llf(own) + self._within_llf(own) + self._f0_llf(own), reals)
        return self._kept_inside(evaluation, reals, barrier, reals)

    def _observables(self, reals: Reals, released: Array) -> Array:
        parts = [super()._observables(reals, released), self._within_observables(reals), *self._f0_observables(reals)]
        return np.hstack(parts)

    def _log_chances(self, reals: Reals, histories: Distinct) -> Array:
        return super()._log_chances(reals, histories) + self._within_log_chances(reals, histories)

    @property
    def _n_params_outside_histories(self) -> int:
        return len(self._design.blocks["f0"].names) if "f0" in self._design.blocks else 0

    def _start_values(self, rough: Rough) -> dict[str, Array | float]:
        phi = rough.phi ** (1 / self._histories._intervals.mean())
        return self._within_starts(rough) | {"phi": phi, "leave": 0.2, "stay_away": 0.3}

    def _saturated_llf(self) -> float:
        return super()._saturated_llf() + self._f0_saturated()

    def _notes(self, results: Results) -> list[str]:
        away = ["N counts the animals present, so B includes those that return, less those that leave."]
        return super()._notes(results) + away * ("leave" in self._design.blocks)

    def _quantity(self, name: str, solution: Solution) -> Quantity:
        if name == "N":
            return self._size_quantity(solution)
        if name not in self._DERIVED:
            return super()._quantity(name, solution)
        data = self._histories
        own = quantities.derived_count(self, self._sizes, present=False)
        if name != "B":
            own = replace(quantities.derived_rate(self, name, self._sizes), labels=own.labels)
        power = 1 / data._intervals[:, None]

        def derive(reals: Reals, sizes: Array) -> Array:
            # Survival is averaged over the animals that those released stand for.
            weights = self._inflated(self._tally.released + 1e-9, reals)[:, :-1]
            phi = (weights * self._survival(reals)) @ self._groups / (weights @ self._groups)
            left = sizes[:, :-1] - self._tally.lost[:-1] @ self._groups
            lam, per_time = (sizes[:, 1:] / left) ** power, phi**power
            return {"B": sizes[:, 1:] - phi * left, "lam": lam, "gamma": per_time / lam, "f": lam - per_time}[name]

        return self._of_sizes(own, derive, solution)

    def _draw(self, reals: Reals, rng: np.random.Generator) -> Histories:
        """Each animal keeps the period of its first capture."""
        source, states, lost = self._drawn_states(reals, rng)
        return self._with_places(reals, source, states > 0, lost, self._strata.code[source, None], rng)
