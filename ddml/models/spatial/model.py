"""The model."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from numbers import Integral, Real
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ddml.core.building import DesignOptions, Fixed, TimeCovariates
from ddml.core.layout import Layout, Slot, slots
from ddml.core.problem import Density, Description, Problem, Search
from ddml.data.histories import Histories
from ddml.data.spatial import SpatialData
from ddml.data.spatial_groups import groups_of
from ddml.data.spatial_tables import COLUMNS
from ddml.data.views import Encounters, SpatialTables
from ddml.design.block import Block
from ddml.design.formula import CHANGE, LAGGED, LINEAR
from ddml.design.parameter import PHI, Parameter
from ddml.design.specification import Specification
from ddml.design.strata import Strata
from ddml.design.time_covariates import time_covariates_of
from ddml.errors import DataError, ModelError, ReliabilityWarning, warn
from ddml.models.base import FormulaModel
from ddml.models.spatial.maps import plot_rate
from ddml.models.spatial.results import SpatialResults
from ddml.terms.spatial import derived, remarks
from ddml.terms.spatial.detections import Detections, LinesOnDensity
from ddml.terms.spatial.draws import drawn_study
from ddml.terms.spatial.resampling import SpatialNull
from ddml.terms.spatial.search import maximise, starts
from ddml.terms.spatial.survey import MaskedSurvey, Survey

_POOL_FACTOR = 3


class DensitySCR(FormulaModel):
    """Open spatial capture-recapture, with survival and entry that depend on local density (Zhao and Shen 2025).

    An animal shares `total_time` among the sites, by their habitat and by ``exp(-kappa distance)`` from its centre. Its
    ``density`` is the mean, over its own use, of the time that others spend there. Detections are Poisson in use times
    effort. The objective puts expected for actual density, so with a slope on density it is an approximate likelihood.
    ``nobs`` counts the animals caught, summed over the years.

    Parameters
    ----------
    data : SpatialData
    phi : str
        The formula for the logit of survival per unit of time. It may use ``density``, ``time`` and time covariates.
    entry : str
        The same for the chance that a member of the pool enters, or without a pool, for the log of the number that do.
        It is never per head of population, so a slope of 0 is not density-independent recruitment.
    use : str
        The formula for the log of habitat preference, in the columns of the sites. It has no intercept.
    detection : str
        The formula for the log of detections per unit of use and effort, in the columns of the effort.
    centres : str
        The formula for the log of a place's appeal as a centre, in the columns of its nearest site. It has no
        intercept. Centres first lie in proportion to it, and it weights where each step of dispersal ends.
    kappa, sigma : str
        The formulas for their logs, in the groups of the data. Every other formula may use the groups too.
    dispersal : bool
        Whether centres take a Gaussian step between years, with the standard deviation ``sigma`` in a unit of time.
    total_time : float
        It sets the scale of density and of detection, and changes nothing else.
    pool : int or None
        The number of animals that could ever be present; by default three times those caught. With None, recruits
        arrive as a Poisson process, and ``N_first`` replaces ``psi``.
    spacing : float, optional
        That of the mask of possible centres. By default it follows from how closely the captures place a centre.
    time_covariates, fixed : optional
        As in `CJS`.

    Examples
    --------
    >>> import ddml, pandas as pd
    >>> traps = pd.DataFrame({"trap": range(9), "x": [0, 1, 2] * 3, "y": [0, 0, 0, 1, 1, 1, 2, 2, 2]})
    >>> caught = pd.DataFrame({"session": [1, 1, 2, 2], "id": [1, 1, 1, 2], "occasion": 1, "trap": [0, 1, 1, 8]})
    >>> ddml.DensitySCR(ddml.SpatialData.from_traps(caught, traps, buffer=2, spacing=1)).exog_names[:2]
    ['phi.Intercept', 'phi.density']
    """

    _RESULTS = SpatialResults

    def __init__(
        self,
        data: SpatialData,
        *,
        phi: str = "~density",
        entry: str = "~density",
        use: str = "~1",
        detection: str = "~1",
        centres: str = "~1",
        kappa: str = "~1",
        sigma: str = "~1",
        dispersal: bool = True,
        total_time: float = 1.0,
        pool: int | str | None = "auto",
        spacing: float | None = None,
        time_covariates: TimeCovariates = None,
        fixed: Fixed = None,
    ) -> None:
        times, parameters = self._slots(data, {"time_covariates": time_covariates})
        if not isinstance(dispersal, bool | np.bool_):
            raise ModelError(f"dispersal is {dispersal!r}. Give True or False.")
        if not dispersal and sigma != "~1":
            raise ModelError(f"sigma is {sigma!r}, but centres are fixed. Leave out sigma or dispersal=False.")
        for name, value in {"total_time": total_time, "spacing": 1.0 if spacing is None else spacing}.items():
            if not isinstance(value, Real) or not 0 < float(value) < np.inf:
                raise ModelError(f"{name} is {value!r}. Give a number above 0.")
        survey, self.survey_data, self.total_time = Survey(SpatialTables(data)), data, float(total_time)
        self.pool = _checked_pool(pool, data.n_animals)
        self.spacing = float(spacing or _chosen_spacing(survey, bool(dispersal)))
        # A saved fit must not depend on how later versions choose these.
        self._call = self._call._replace(keywords={**self._call.keywords, "pool": self.pool, "spacing": self.spacing})
        formulas = {"phi": phi, "entry": entry, "use": use, "detection": detection, "centres": centres}
        formulas |= {"kappa": kappa, **({"sigma": sigma} if dispersal else {}), "psi" if self.pool else "N_first": "~1"}
        formulas |= {"ratio": "~" + " * ".join(f"`{name}`" for name in data.groups)} if data.groups else {}
        typical = self.total_time * survey.seen.sum(axis=1).mean() / survey.data.effort["site"].nunique()
        parameters = {name: replace(slot, block=partial(_block, typical)) for name, slot in parameters.items()}
        for name in ("centres", "kappa", "sigma"):
            parameters[name] = replace(parameters[name], shown=formulas.get(name, "~1") != "~1")
        if not self.pool:
            parameters["entry"] = replace(parameters["entry"], parameter=_positive("entry", "start", per_time="adds"))
        term = Detections(self.pool, self.total_time)
        description = Description[MaskedSurvey](
            "DensitySCR",
            parameters,
            formulas,
            settings=(self.total_time,),
            remark="" if dispersal else "fixed centres",
            rates=LinesOnDensity,
            terms={"detections": term},
            derived=derived.quantities_of(bool(data.groups)),
            simulator=partial(drawn_study, self.pool),
            search=Search(
                starts=[partial(starts, term)], derivatives="gradient only", maximise=partial(maximise, self.spacing)
            ),
            density=Density(SpatialNull.fitted),
            requirements=[_require_recaptures],
            checks=[partial(remarks.checks, self.pool)],
            notes=[partial(remarks.notes, self.pool)],
            plot=plot_rate,
        )
        masked = MaskedSurvey(survey, survey.mask(self.spacing, survey.rough_kappa))
        try:
            self._build(description, times, DesignOptions(time_covariates, fixed), lambda layout: masked)
        except ModelError as error:
            for name in set(data.captures) - {*COLUMNS, *data.groups, *data.sites, *data.effort}:
                if repr(name) in str(error):
                    raise ModelError(
                        f"{error} To use that of the captures, give SpatialData groups={name!r}."
                    ) from None
            raise

    if TYPE_CHECKING:

        def fit(self, *args: Any, **kwargs: Any) -> SpatialResults: ...

    @classmethod
    def _slots(cls, data: Any, options: Mapping[str, Any]) -> tuple[Encounters, Mapping[str, Slot]]:
        if not isinstance(data, SpatialData):
            raise DataError(
                f"DensitySCR needs ddml.SpatialData, not a {type(data).__name__}. See SpatialData.from_traps."
            )
        tables = SpatialTables(data)
        times = Encounters.on_times(tables.times, groups_of(tables.animals))
        use, detection = (_rows(rows, times, options["time_covariates"]) for rows in (tables.habitat, tables.effort))
        on_density = replace(PHI, links=("logit",)), Parameter("entry", "start", links=("logit",))
        constants = (
            _positive("kappa"),
            _positive("sigma"),
            Parameter("psi", "none", links=("logit",)),
            _positive("N_first"),
        )
        return times, (
            slots(*on_density, hidden=(LINEAR,))
            | slots(_positive("use", is_relative=True), rows=use)
            | slots(_positive("detection"), rows=detection)
            | slots(_positive("centres", is_relative=True), rows=use)
            | slots(*constants, shown=False)
            | slots(_positive("ratio", is_relative=True), shown=False, reported_as="")
        )

    def _as_given(self, data: MaskedSurvey) -> SpatialData:
        return data.survey.data.data


def _positive(name: str, timing: Any = "none", **options: Any) -> Parameter:
    return Parameter(name, timing, is_chance=False, links=("log",), **options)


def _rows(table: pd.DataFrame, scaffold: Encounters, time_covariates: TimeCovariates) -> Encounters:
    """The rows of the sites or of the effort, for each group in turn. They stand where other models have animals."""
    times, (group, row) = scaffold.times, np.indices((len(scaffold.freq), len(table))).reshape(2, -1)
    rows = table.iloc[row].reset_index(drop=True)
    rows = rows.assign(Time=rows["time"] - times[0], **{name: scaffold.column(name)[group] for name in scaffold.groups})
    for name, covariate in time_covariates_of(time_covariates, scaffold).items():
        if name not in table:
            levels = [scaffold.column(by)[group] for by in covariate.by]
            rows[name] = covariate.at(np.searchsorted(times, rows["time"]), levels)
    return Encounters(Histories(rows.assign(ch="1" * len(times), freq=1), np.diff(times).tolist(), times[0], groups=[]))


def _block(typical_density: float, spec: Specification, strata: Strata, layout: Layout) -> Block:
    if (formula := spec.formula).random_terms or spec.measured or formula.slope_terms.keys() & {LAGGED, CHANGE}:
        raise ModelError(
            f"{formula.place}: DensitySCR has no random effects, me(), lag() or diff(). Use time or a covariate."
        )
    return Block(spec, strata, density_unit=typical_density)


def _chosen_spacing(survey: Survey, disperses: bool) -> float:
    wanted = survey.default_spacing(disperses)
    if (spacing := survey.least_spacing(wanted, survey.rough_kappa)) > wanted:
        warn(
            f"To fit in memory, the mask has a spacing of {spacing:g} and not {wanted:g}, which biases kappa low.",
            ReliabilityWarning,
        )
    return spacing


def _require_recaptures(problem: Problem[MaskedSurvey]) -> None:
    survey = problem.data.survey
    places = set(zip(survey.animal, survey.year, survey.site, strict=True))
    if survey.seen.sum(axis=0).max() < 2 or len(places) == survey.seen.sum():
        raise ModelError(
            "DensitySCR needs animals that were caught in several years, and at several sites in one year."
        )


def _checked_pool(pool: Any, n_animals: int) -> int | None:
    if pool is None or (isinstance(pool, str) and pool == "auto"):
        return None if pool is None else _POOL_FACTOR * n_animals
    if not isinstance(pool, Integral) or int(pool) < n_animals:
        raise ModelError(
            f"pool is {pool!r}, and {n_animals} animals were caught. Give a whole number a few times that, or None."
        )
    return int(pool)
