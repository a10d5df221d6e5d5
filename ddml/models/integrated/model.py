"""The model."""

from __future__ import annotations

from collections.abc import Mapping
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np

from ddml.arrays import Array
from ddml.core.building import DesignData, DesignOptions, Fixed, Links, TimeCovariates
from ddml.core.layout import Slot
from ddml.data.by_time import counts_by_occasion
from ddml.data.marrays import marray_of, on_years
from ddml.data.population import PopulationData
from ddml.data.views import Encounters, marking_years
from ddml.errors import DataError, ModelError, ReliabilityWarning, choices, listing, warn
from ddml.models.base import FormulaModel, given
from ddml.models.integrated.plotting import plot_rate
from ddml.models.integrated.results import IPMResults
from ddml.terms.integrated.description import SLOTS, integrated
from ddml.terms.integrated.records import Records
from ddml.terms.integrated.scale import FORMS
from ddml.terms.integrated.sizes import ERRORS, Sizes

_ON_DENSITY = "~density + (1|time)"
_FEWEST_COUNTS = 5


class IPM(FormulaModel):
    """Counts, recaptures and breeding records in one likelihood, with density acting on each rate (Abadi et al. 2012).

    Next year's size is normal, with the mean and variance of Poisson recruits and immigrants and binomial survivors.
    The sizes and the random years are integrated out by Laplace's approximation. ``density`` is the true size less the
    counts' mean, over their standard deviation. A formula may also hold ``I(density^2)``, ``diff(density)``, a delay
    such as ``lag(density, 2)``, a threshold such as ``above(density, N=60)`` or ``below(density, -1)``, and a spline
    such as ``ns(density, 3)``. Test a slope with ``density_test``. ``nobs`` counts the releases, and each year's count
    and breeding record.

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
    form : {"linear", "log"}
        With ``"log"``, ``density`` is the log of the size, standardised by the logs of the counts (Gompertz's form).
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

    _RESULTS = IPMResults

    def __init__(
        self,
        data: PopulationData,
        *,
        phi_juvenile: str = _ON_DENSITY,
        phi_adult: str = _ON_DENSITY,
        fecundity: str = _ON_DENSITY,
        p: str = "~(1|time)",
        immigration: str | None = None,
        form: str = "linear",
        sex_ratio: float = 0.5,
        count_error: str = "normal",
        count_sd: Any = None,
        time_covariates: TimeCovariates = None,
        fixed: Fixed = None,
        links: Links = None,
        design: DesignData = None,
    ) -> None:
        times = self._slots(data, {})[0]
        if not isinstance(sex_ratio, Real) or not 0 < float(sex_ratio) <= 1:
            raise ModelError(
                f"sex_ratio is {sex_ratio!r}. Give the share of young that are of the counted sex, such as 0.5."
            )
        if not isinstance(form, str) or form not in FORMS:
            raise ModelError(f"form is {form!r}. {choices(form, FORMS)}")
        self.population: PopulationData = data
        self.sex_ratio = float(sex_ratio)
        annual, years = data.annual, times.times
        counted = _checked_sizes(annual["count"].to_numpy(), years, count_error, count_sd)
        broods, young = (annual[name].fillna(0).to_numpy()[:, None] for name in ("broods", "fledglings"))
        juveniles, adults = (on_years(marray, years).to_numpy() for marray in (data.juveniles, data.adults))
        formulas = {"phi_juvenile": phi_juvenile, "phi_adult": phi_adult, "fecundity": fecundity, "p": p}
        is_sought = np.isin(years[1:], marking_years(data)[1:])
        description = integrated(formulas | given(immigration=immigration), counted, form, self.sex_ratio, is_sought)
        description = description.adding(plot=plot_rate)
        records = Records(juveniles, adults, broods, young, counted.counts)
        self._build(description, times, DesignOptions(time_covariates, fixed, links, design), lambda layout: records)
        if (slopes := self._problem.design.slopes) and not np.nanstd(counted.counts) > 0:
            raise ModelError("Every count is the same, so no slope on density can be estimated. Leave density out.")
        if "immigration" in slopes:
            warn(
                "No data bear on immigration but the counts, so its slope on density is hard to identify (Abadi et "
                "al. 2012), and error in the counts can mimic it.",
                ReliabilityWarning,
            )

    if TYPE_CHECKING:

        def fit(self, *args: Any, **kwargs: Any) -> IPMResults: ...

    @classmethod
    def _slots(cls, data: Any, options: Mapping[str, Any]) -> tuple[Encounters, Mapping[str, Slot]]:
        if not isinstance(data, PopulationData):
            raise DataError(
                f"IPM needs ddml.PopulationData, not a {type(data).__name__}. See PopulationData.from_histories."
            )
        return Encounters.on_times(data.years), SLOTS

    def _as_given(self, data: Records) -> PopulationData:
        """Releases and broods stay as they were."""
        real = self.population
        young = np.where(real.annual["broods"].isna(), np.nan, data.fledglings[:, 0])
        juveniles, adults = (
            on_years(marray_of(cells[:, :-1], cells[:, -1], real.years), marking_years(real)) for cells in data[:2]
        )
        return PopulationData(
            juveniles=juveniles, adults=adults, annual=real.annual.assign(count=data.counts, fledglings=young)
        )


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
