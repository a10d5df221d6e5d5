"""The model."""

from __future__ import annotations

import copy
import hashlib
from collections.abc import Collection, Iterator
from numbers import Real
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd

from ddml.arrays import Array
from ddml.data.by_time import counts_by_occasion
from ddml.data.histories import Histories
from ddml.data.marrays import marray_of, on_years
from ddml.data.population import PopulationData
from ddml.density.integrated.conflict import conflict
from ddml.density.integrated.design import COUNT, RatesOnSize
from ddml.density.integrated.draws import Records, drawn_records
from ddml.density.integrated.results import IPMResults
from ddml.density.integrated.sizes import ERRORS, Sizes
from ddml.density.resampled import Resampled
from ddml.design.block import Block
from ddml.design.design import Design, Reals
from ddml.design.links import LINKS
from ddml.design.parameter import BOUNDED_LINKS, Parameter
from ddml.design.specification import Specification
from ddml.errors import DataError, DdmlWarning, ModelError, ReliabilityWarning, choices, listing, warn
from ddml.inference.solution import Quantity, Solution
from ddml.inference.status import Range
from ddml.likelihoods.integrated import Recaptures, marray_likelihood, poisson_likelihood, process_likelihood
from ddml.likelihoods.recapture import never_seen_again
from ddml.likelihoods.terms import Evaluation
from ddml.models import quantities
from ddml.models.base import DesignData, Fixed, Links, TimeCovariates
from ddml.models.results import Results
from ddml.models.starts import Rough
from ddml.models.without_histories import WithoutHistories

_ON_DENSITY = "~density + (1|time)"
_FEWEST_COUNTS, _SMALL = 5, 10
# The joint rates then lie outside the 95% region of the recaptures alone. Data that agree give far less.
_CLEAR_CONFLICT = 7.81


class IPM(Resampled, WithoutHistories):
    """Counts, recaptures and breeding records in one likelihood, with density acting on each rate (Abadi et al. 2012).

    Next year's size is normal, with the mean and variance of Poisson recruits and immigrants and binomial survivors.
    The sizes and the random years are integrated out by Laplace's approximation. ``density`` is the true size less the
    counts' mean, over their standard deviation; ``lag(density)`` and ``I(density^2)`` work too. Test a slope with
    ``density_test``.

    Parameters
    ----------
    data : PopulationData
    phi_juvenile, phi_adult : str
        The formulas for survival over the first year, and over each later one.
    fecundity : str
        The formula for the log of the young of both sexes in a brood.
    p : str
        The formula for the chance of recapture, at any age.
    immigration : str, optional
        The formula for the log of the immigrants for each animal present. By default there are none.
    sex_ratio : float
        The share of young that are of the counted sex.
    count_error : {"normal", "lognormal", "poisson"}
    count_sd : float, list or Series, optional
        The standard deviation of the counts, or of their logs. By default it is estimated.
    time_covariates, fixed, links, design : optional
        As in `CJS`.

    Examples
    --------
    >>> import ddml
    >>> fit = ddml.IPM(ddml.simulate_population(seed=1).data).fit()
    >>> fit.slopes().index.tolist()
    ['phi_juvenile.density', 'phi_adult.density', 'fecundity.density']
    """

    _FAMILY = "IPM"
    _PARAMETERS = (
        Parameter("phi_juvenile", "start", links=BOUNDED_LINKS),
        Parameter("phi_adult", "start", links=BOUNDED_LINKS),
        Parameter("fecundity", "occasion", is_chance=False, links=("log",)),
        Parameter("immigration", "start", is_chance=False, links=("log",)),
        Parameter("p", "end", links=BOUNDED_LINKS),
    )
    _DERIVED = ("N", "lam")
    _MIXED_RESULTS = IPMResults
    _MODE_CURE = "Look for a misprint in the counts, or try count_error='lognormal' or a simpler model."
    _IS_LATENT = True

    _design: RatesOnSize
    _source: PopulationData
    _sizes: Sizes
    _is_sought: Array
    sex_ratio: float

    def __init__(
        self,
        data: PopulationData,
        *,
        phi_juvenile: str = _ON_DENSITY,
        phi_adult: str = _ON_DENSITY,
        fecundity: str = _ON_DENSITY,
        p: str = "~(1|time)",
        immigration: str | None = None,
        sex_ratio: float = 0.5,
        count_error: str = "normal",
        count_sd: Any = None,
        time_covariates: TimeCovariates = None,
        fixed: Fixed = None,
        links: Links = None,
        design: DesignData = None,
    ) -> None:
        years = self._laid_out(data)._times
        if not isinstance(sex_ratio, Real) or not 0 < float(sex_ratio) <= 1:
            raise ModelError(
                f"sex_ratio is {sex_ratio!r}. Give the share of young that are of the counted sex, such as 0.5."
            )
        self.population, self.sex_ratio = data, float(sex_ratio)
        self._sizes = _checked_sizes(data._annual["count"].to_numpy(), years, count_error, count_sd)
        self._is_sought = np.isin(years[1:], data._marked[1:])[:, None]
        broods, young = (data._annual[name].fillna(0).to_numpy()[:, None] for name in ("broods", "fledglings"))
        marrays = [on_years(own, years).to_numpy() for own in (data._juveniles, data._adults)]
        self._take(Records(marrays[0], marrays[1], broods, young, self._sizes.counts))
        formulas = {"phi_juvenile": phi_juvenile, "phi_adult": phi_adult, "fecundity": fecundity, "p": p}
        formulas |= {} if immigration is None else {"immigration": immigration}
        super().__init__(data, formulas, time_covariates, fixed, links, design)
        if "immigration" in self._design.slopes:
            warn(
                "No data bear on immigration but the counts, so its slope on density is hard to identify (Abadi et "
                "al. 2012), and error in the counts can mimic it.",
                ReliabilityWarning,
            )

    if TYPE_CHECKING:

        def fit(self, *args: Any, **kwargs: Any) -> IPMResults: ...

    @classmethod
    def _laid_out(cls, data: Any) -> Histories:
        if not isinstance(data, PopulationData):
            raise DataError(
                f"IPM needs ddml.PopulationData, not a {type(data).__name__}. See PopulationData.from_histories."
            )
        return Histories._scaffold(data.years)

    def _take(self, records: Records) -> None:
        self._records, self._recaptures = records, Recaptures.of(records.juveniles, records.adults)

    def _block(self, spec: Specification) -> Block:
        if spec.parameter.name != "p":
            return super()._block(spec)
        if spec.formula.slope_terms:
            raise ModelError(f"{spec.formula.place}: density may act only on the vital rates.")
        return Block(spec, self._strata, used=self._is_sought)

    def _assemble(self, blocks: list[Block]) -> Design:
        counts = pd.Series(self._sizes.counts)
        if not counts.std() > 0 and any(block.predictor.slope_spans for block in blocks):
            raise ModelError("Every count is the same, so no slope on density can be estimated. Leave density out.")
        return RatesOnSize(blocks, self._sizes, counts.mean(), counts.std() or 1.0, self._IS_LATENT)

    @property
    def nobs(self) -> int:
        """The releases, and each year's count and breeding record."""
        own = self._records
        return int(
            own.juveniles.sum() + own.adults.sum() + np.isfinite(own.counts).sum() + np.count_nonzero(own.broods)
        )

    def _facts(self) -> dict[str, int]:
        return {
            "Releases": int(self._records.juveniles.sum() + self._records.adults.sum()),
            "Years": len(self._records.counts),
        }

    def _require_information(self) -> None:
        if not self._recaptures.caught.any():
            raise ModelError(
                "IPM needs recaptures, but both m-arrays hold none, so survival cannot be told from capture."
            )

    @property
    def _variety(self) -> Any:
        return self.sex_ratio, self._sizes.error, str(self._sizes.given_sd)

    @property
    def _title(self) -> str:
        return super()._title + f" {self._sizes.error}" * (self._sizes.error != "normal")

    def _fingerprint(self) -> str:
        parts = b"".join(np.ascontiguousarray(own, dtype=float).tobytes() for own in self._records)
        return hashlib.sha256(parts + bytes(self._IS_LATENT)).hexdigest()

    def _gain(self, reals: Reals) -> Array:
        """Recruits and immigrants for each animal present."""
        return self.sex_ratio * reals["fecundity"][:, :-1] * reals["phi_juvenile"] + reals.get("immigration", 0.0)

    def _kernel(self, reals: Reals, barrier: float) -> Evaluation:
        young, phi, fecundity = reals["phi_juvenile"], reals["phi_adult"], reals["fecundity"]
        llf, gradient = marray_likelihood(self._recaptures, young, phi, reals["p"])
        breeding, gradient["fecundity"] = poisson_likelihood(self._records.fledglings, self._records.broods, fecundity)
        if not self._IS_LATENT:
            return llf + breeding, gradient
        process, gradient["N"], gradient["immigration"], d_phi = process_likelihood(reals["N"], self._gain(reals), phi)
        gradient["phi_adult"] += d_phi
        gradient["phi_juvenile"] += self.sex_ratio * gradient["immigration"] * fecundity[:, :-1]
        gradient["fecundity"][:, :-1] += self.sex_ratio * gradient["immigration"] * young
        return llf + breeding + process, gradient

    def _observables(self, reals: Reals, released: Array) -> Array:
        young, phi, p, records = reals["phi_juvenile"], reals["phi_adult"], reals["p"], self._records
        seen_again, parts = 1 - (1 - p) * never_seen_again(phi, p)[:, 1:], [reals["fecundity"] * (records.broods > 0)]
        for survival, marray in ((young, records.juveniles), (phi, records.adults)):
            parts += [survival * own * (marray.sum(axis=1)[:, None] > 0) for own in (p, seen_again)]
        return np.hstack(parts + [self._gain(reals) + phi] * self._IS_LATENT)

    def _start_values(self, rough: Rough) -> dict[str, Array | float]:
        own, records = self._recaptures, self._records
        p = np.clip((own.caught.sum() + 1) / (own.caught.sum() + 2 * own.missed.sum() + 2), 0.1, 0.8)
        again = [(marray[:, :-1].sum() + 0.5) / (marray.sum() + 2) for marray in (records.juveniles, records.adults)]
        phi = min(again[1] / (p + again[1] * (1 - p)), 0.9)
        young = min(again[0] * (1 - phi * (1 - p)) / p, 0.9)
        fecundity = (
            (records.fledglings.sum() + 0.5) / records.broods.sum()
            if records.broods.any()
            else (1 - phi) / young / self.sex_ratio
        )
        immigration = max(1 - phi - self.sex_ratio * fecundity * young, 0.05)
        return {"phi_juvenile": young, "phi_adult": phi, "fecundity": fecundity, "immigration": immigration, "p": p}

    def _quantity(self, name: str, solution: Solution) -> Quantity:
        design, years = self._design, self._histories._times
        if name == "N":
            extent = Range(unit=self._sizes.scale)
            return Quantity(
                pd.DataFrame({"time": years}), lambda points: design.reals(points)["N"], extent, LINKS["log"]
            )
        if name == "lam":
            return quantities.derived_rate(self, name, lambda reals: reals["N"][:, 1:] / reals["N"][:, :-1])
        return quantities.derived_rate(self, design.blocks[name].parameter, lambda reals: reals[name])

    def _problems(self, results: Results) -> Iterator[tuple[type[DdmlWarning], str]]:
        if not (self._IS_LATENT and results.converged):
            return
        reals = self._design.reals(results._solution.maximum.point[None])
        if np.median(reals["N"]) < _SMALL:
            yield (
                ReliabilityWarning,
                f"The population is under {_SMALL} in most years, where its changes are far from normal.",
            )
        statistic, alone = conflict(self._recaptures, reals, self._design.is_free)
        if statistic > _CLEAR_CONFLICT:
            cure = "Check that the counts, broods and marked animals are of one population and sex"
            yield (
                ReliabilityWarning,
                f"The counts and the recaptures disagree (chi-square {statistic:.0f} on 3 df). Juvenile and adult "
                f"survival average {reals['phi_juvenile'].mean():.3f} and {reals['phi_adult'].mean():.3f} here, but "
                f"{alone['phi_juvenile']:.3f} and {alone['phi_adult']:.3f} by the recaptures alone. {cure}"
                + ("." if "immigration" in reals else ", or allow for immigrants with immigration='~(1|time)'."),
            )

    def _noisy_sds(self, held: Collection[int]) -> list[int]:
        """Error in the counts mimics regulation, and a rate's own noise biases its slope."""
        design = self._design
        tested = [name for name, own in design.slopes.items() if own[0] in held]
        of_counts = [design.slices[COUNT].start] * ((COUNT, "time") in design.random_terms)
        return of_counts + (design.sds_of(tested[0]) if len(tested) == 1 else [])

    def _initial_sizes(self, mode: Array) -> Array:
        return np.maximum(np.rint(self._design.reals(mode[None])["N"][0, 0]), 1)

    def _drift(self, points: Array) -> Array:
        reals = self._design.reals(points)
        return np.log(self._gain(reals) + reals["phi_adult"]).sum(axis=1)

    def _drawn(self, point: Array, initial: Array, rng: np.random.Generator) -> Records:
        if not self._IS_LATENT:
            raise ModelError("The naive analysis has no model of the counts, so it cannot be simulated.")
        return drawn_records(self._design, point, int(initial[0]), self.sex_ratio, self._records, rng)

    def _resampled(self, point: Array, initial: Array, rng: np.random.Generator) -> Self:
        model = copy.copy(self)
        model._take(self._drawn(point, initial, rng))
        model._design = copy.copy(self._design)
        model._design.sizes = self._sizes.with_counts(model._records.counts)
        return model

    def _warm_start(self, truth: Array) -> Array:
        start = truth.copy()
        start[self._design.latent] = 0.0
        return start

    def _simulate(self, point: Array, rng: np.random.Generator) -> PopulationData:
        """The population starts at the first count. Releases and broods stay as they were."""
        drawn, data = self._drawn(point, np.maximum(np.rint(self._sizes.guess[:1]), 1), rng), self._source
        annual = data.annual.assign(
            count=drawn.counts, fledglings=np.where(data.annual["broods"].isna(), np.nan, drawn.fledglings[:, 0])
        )
        juveniles, adults = (
            on_years(marray_of(own[:, :-1], own[:, -1], data.years), data._marked) for own in drawn[:2]
        )
        return PopulationData(juveniles=juveniles, adults=adults, annual=annual)

    def _naive(self) -> NaiveIPM:
        if (missing := np.isnan(self._sizes.counts)).any():
            years = listing(self._histories._times[missing])
            raise ModelError(f"The naive analysis needs a count in every year, and {years} has none. Cut a window.")
        return NaiveIPM(self._source, **self._keywords_without("immigration"))


class NaiveIPM(IPM):
    """Each rate from its own data, with the counts taken as the true sizes."""

    _IS_LATENT = False


def _checked_sizes(counts: Array, years: Array, error: str, sd: Any) -> Sizes:
    if not isinstance(error, str) or error not in ERRORS:
        raise ModelError(f"count_error is {error!r}. {choices(error, ERRORS)}")
    known = ~np.isnan(counts)
    if known.sum() < _FEWEST_COUNTS:
        raise ModelError(f"IPM needs counts in at least {_FEWEST_COUNTS} years, and the data have {known.sum()}.")
    if error == "poisson" and (sd is not None or np.any(counts[known] % 1) or not np.any(counts > 0)):
        raise ModelError("Poisson counts are whole numbers, not all 0, and take no count_sd. Use count_error='normal'.")
    if error != "poisson" and np.any(counts == 0):
        raise ModelError(
            f"The count is 0 in {listing(years[counts == 0])}. Use count_error='poisson', or NaN if none was made."
        )
    if sd is not None:
        sd = counts_by_occasion([sd] * len(years) if isinstance(sd, Real) else sd, years, "count_sd", whole=False)
        if (missing := known & np.isnan(sd)).any():
            raise DataError(f"count_sd is missing in {listing(years[missing])}. Give it for each year with a count.")
    return Sizes(counts, error, sd if sd is None else np.nan_to_num(sd), float(np.nanmean(counts)))
