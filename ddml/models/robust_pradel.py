"""Pradel's model for a robust design."""

from typing import Any, ClassVar

import autograd.numpy as anp
import numpy as np
from scipy.special import gammaln, xlogy

from ddml.arrays import Array
from ddml.data.histories import Histories
from ddml.design.design import Reals
from ddml.design.formula import crossed
from ddml.design.parameter import Parameter
from ddml.errors import ModelError, choices
from ddml.inference.solution import Quantity, Solution
from ddml.likelihoods.by_history import Distinct
from ddml.likelihoods.terms import Evaluation
from ddml.likelihoods.traced import differentiated, pulled
from ddml.models import quantities
from ddml.models.base import DesignData, Fixed, Links, TimeCovariates
from ddml.models.period_sizes import F0, PeriodSizes
from ddml.models.pradel import Pradel
from ddml.models.secondary import WITHIN_PERIODS
from ddml.models.starts import Rough

FIRST_SIZE = Parameter("N_first", "none", is_chance=False, links=("log",))
_FORMS = ("conditional", "free", "linked")


def with_periods(parameters: tuple[Parameter, ...]) -> tuple[Parameter, ...]:
    return tuple(own for parameter in parameters for own in (WITHIN_PERIODS if parameter.name == "p" else [parameter]))


class PradelWithinPeriods(PeriodSizes, Pradel):
    """Pradel's likelihood with p* for p, times that of the captures within each period."""

    _FAMILY = "RobustPradel"

    def _kernel(self, reals: Reals, barrier: float) -> Evaluation:
        llf, gradient = super()._kernel(reals, barrier)
        d_star = gradient.pop("p")

        def within(own: Reals) -> Any:
            return pulled(self._capture(own), d_star) + self._within_llf(own) + self._abundance_llf(own)

        rest, own = differentiated(within, reals)
        names = [name for name in ("p", "c", "pi", "f0") if name in reals]
        evaluation = llf + rest, {name: values + gradient.get(name, 0.0) for name, values in own.items()}
        return self._kept_inside(evaluation, reals, barrier, names)

    def _abundance_llf(self, reals: Reals) -> Any:
        return self._f0_llf(reals)

    def _observables(self, reals: Reals, released: Array) -> Array:
        parts = [super()._observables(reals, released).reshape(len(reals["p"]), -1), self._within_observables(reals)]
        return np.hstack([*parts, *self._f0_observables(reals)])

    def _log_chances(self, reals: Reals, histories: Distinct) -> Array:
        by_period = histories._replace(lost=histories.lost & ~histories.caught[:, -1])
        return super()._log_chances(reals, by_period) + self._within_log_chances(reals, histories)

    def _start_values(self, rough: Rough) -> dict[str, Array | float]:
        return super()._start_values(rough) | self._within_starts(rough)

    def _saturated_llf(self) -> float:
        return super()._saturated_llf() + self._f0_saturated()

    def _as_drawn(self, reals: Reals, source: Array, caught: Array, lost: Array, rng: np.random.Generator) -> Histories:
        return self._with_places(reals, source, caught, lost, self._strata.code[source, None], rng)


class RobustPradel(PradelWithinPeriods):
    """Survival and growth from a robust design (Pradel 1996; Nichols and Hines 2002, section 4.1.5).

    Intervals of 0 in the data join occasions into a primary period. The captures within periods give the chance of
    capture in each, so growth is estimable over every interval. There is no temporary emigration. ``nobs`` counts all
    captures.

    Parameters
    ----------
    data : Histories
    phi, lam, gamma, f, eta : str
        As in `Pradel`.
    p, c, pi : str
        As in `RobustDesign`.
    abundance : {"conditional", "free", "linked"}
        How ``N`` is estimated. Conditional: each period's catch over its p*. Free: the catch plus `f0`, as in MARK.
        Linked: ``N_first`` times the growth since, with a Poisson term for the total caught; this is expected
        abundance. The three likelihoods cannot be ranked together.
    f0 : str, optional
        For free abundance, the formula for the log of the number not caught; ``"~time"`` by default.
    time_covariates, fixed, links, design : optional
        As in `CJS`.

    Examples
    --------
    >>> import ddml
    >>> data = ddml.Histories(ddml.load_sample().to_frame(), intervals=([0, 1] * 15)[:-1], groups=[])  # only a sketch
    >>> len(ddml.RobustPradel(data, abundance="linked").fit().estimates("N"))
    15
    """

    _PARAMETERS: ClassVar[tuple[Parameter, ...]] = (*with_periods(Pradel._PARAMETERS), F0, FIRST_SIZE)

    def __init__(
        self,
        data: Histories,
        *,
        phi: str = "~1",
        p: str = "~1",
        c: str | None = None,
        lam: str | None = None,
        gamma: str | None = None,
        f: str | None = None,
        eta: str = "~time",
        abundance: str = "conditional",
        f0: str | None = None,
        pi: str | None = None,
        time_covariates: TimeCovariates = None,
        fixed: Fixed = None,
        links: Links = None,
        design: DesignData = None,
    ) -> None:
        if not isinstance(abundance, str) or abundance not in _FORMS:
            raise ModelError(f"abundance is {abundance!r}. {choices(abundance, _FORMS)}")
        if f0 is not None and abundance != "free":
            raise ModelError("f0 belongs to abundance='free'. Ask for that, or leave f0 out.")
        self.abundance, further = abundance, self._recapture_formula(c)
        if abundance == "free":
            further["f0"] = "~time" if f0 is None else f0
        if abundance == "linked":
            further[FIRST_SIZE.name] = "~" + crossed(self._laid_out(data).groups)
        self._further_formulas = further
        rates: dict[str, Any] = {"phi": phi, "p": p, "lam": lam, "gamma": gamma, "f": f, "eta": eta, "pi": pi}
        super().__init__(data, time_covariates=time_covariates, fixed=fixed, links=links, design=design, **rates)
        if abundance != "conditional":
            names = tuple(self._design.blocks) if abundance == "linked" else ("p", "c", "pi", "f0")
            self._require_groups_only(names, "abundance='conditional'")

    @property
    def _has_sandwich(self) -> bool:
        return self.abundance == "conditional"

    @property
    def _title(self) -> str:
        return super()._title + " linked" * (self.abundance == "linked")

    @property
    def _shown_parameters(self) -> list[str]:
        return [name for name in super()._shown_parameters if name != FIRST_SIZE.name]

    @property
    def _n_params_outside_histories(self) -> int:
        return sum(len(block.names) for name, block in self._design.blocks.items() if name in ("f0", FIRST_SIZE.name))

    def _fingerprint(self) -> str:
        return super()._fingerprint() + str(sorted(self._total.tolist())) * (self.abundance == "linked")

    @property
    def _total(self) -> Array:
        return self._tally.first.sum(axis=0)

    def _expected_total(self, reals: Reals) -> Any:
        return reals[FIRST_SIZE.name][:, 0] * anp.sum(self._trajectory(reals).unmarked * self._capture(reals), axis=1)

    def _abundance_llf(self, reals: Reals) -> Any:
        if self.abundance != "linked":
            return self._f0_llf(reals)
        expected = self._expected_total(reals)
        return anp.sum(self._total * anp.log(expected) - expected - gammaln(self._total + 1), axis=1)

    def _observables(self, reals: Reals, released: Array) -> Array:
        own = super()._observables(reals, released)
        return np.hstack([own, self._expected_total(reals)]) if self.abundance == "linked" else own

    def _start_values(self, rough: Rough) -> dict[str, Array | float]:
        return super()._start_values(rough) | {FIRST_SIZE.name: (self._tally.caught[:2].mean(axis=0) + 1) / rough.p}

    def _saturated_llf(self) -> float:
        of_total = np.sum(xlogy(self._total, self._total) - self._total - gammaln(self._total + 1))
        return super()._saturated_llf() + float(of_total) * (self.abundance == "linked")

    def _count(self, name: str, solution: Solution) -> Quantity:
        if self.abundance != "linked":
            return self._size_quantity(solution) if name == "N" else super()._count(name, solution)

        def counts(reals: Reals) -> Array:
            path = self._trajectory(reals)
            return reals[FIRST_SIZE.name] * (path.size if name == "N" else path.entries)

        return quantities.derived_count(self, counts, present=name == "N")

    def _draw(self, reals: Reals, rng: np.random.Generator, source: Array | None = None) -> Histories:
        """In the linked form, the number caught is drawn too."""
        if self.abundance == "linked":
            source = np.repeat(self._strata.example, rng.poisson(self._expected_total(reals)[0]))
        return super()._draw(reals, rng, source)
