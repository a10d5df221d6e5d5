"""The model."""

from __future__ import annotations

import hashlib
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from numbers import Integral, Real
from typing import TYPE_CHECKING, Any

import numpy as np

from ddml.arrays import Array
from ddml.data.histories import Histories
from ddml.data.spatial import SpatialData
from ddml.density.spatial.draws import drawn_study
from ddml.density.spatial.evaluation import ON_DENSITY, Evaluation
from ddml.density.spatial.results import SpatialResults
from ddml.density.spatial.survey import Survey
from ddml.design.block import Block
from ddml.design.design import Reals
from ddml.design.formula import LAGGED
from ddml.design.parameter import PHI, Parameter
from ddml.design.specification import Specification
from ddml.design.strata import Strata, Variants
from ddml.design.time_covariates import align_time_covariates
from ddml.design.variables import Variables
from ddml.errors import DataError, ModelError, ReliabilityWarning, warn
from ddml.inference.curvature import Curvature
from ddml.inference.maximum import Maximum
from ddml.inference.newton import Objective
from ddml.inference.quasi_newton import differenced_hessian, quasi_climb
from ddml.inference.solution import Solution
from ddml.models import fitting
from ddml.models.base import Fixed, TimeCovariates
from ddml.models.starts import Rough
from ddml.models.without_histories import WithoutHistories

# In standard deviations of an animal's use. At this spacing, the mask puts kappa about 1.5% low.
_SPACING, _COARSE = 0.6, 2.0
_POOL_FACTOR, _TOLERANCE = 3, 1e-5


def _positive(name: str, **options: Any) -> Parameter:
    return Parameter(name, options.pop("timing", "none"), is_chance=False, links=("log",), **options)


class DensitySCR(WithoutHistories):
    """Open spatial capture-recapture, with survival and entry that depend on local density (Zhao and Shen 2025).

    An animal shares `total_time` among the sites, by their habitat and by ``exp(-kappa distance)`` from its centre. Its
    ``density`` is the mean, over its own use, of the time that others spend there. Detections are Poisson in use times
    effort. The objective puts expected for actual density, so with a slope on density it is an approximate likelihood.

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
    dispersal : bool
        Whether centres take a Gaussian step between years, with the standard deviation ``sigma`` in a unit of time.
    total_time : float
        It sets the scale of density and of detection, and changes nothing else.
    pool : int or None
        The number of animals that could ever be present; by default three times those caught. With None, recruits
        arrive as a Poisson process, and ``N_first`` replaces ``psi``.
    spacing : float, optional
        That of the mask of possible centres. By default it follows from the spread of each animal's captures.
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

    _FAMILY = "DensitySCR"
    _PARAMETERS = (
        replace(PHI, links=("logit",)),
        Parameter("entry", "start", links=("logit",)),
        _positive("use", is_relative=True),
        *map(_positive, ("detection", "kappa", "sigma")),
        Parameter("psi", "none", links=("logit",)),
        _positive("N_first"),
    )
    _DERIVED = ("N", "D")
    _HAS_DENSITY = True
    _IS_ANALYTIC = False

    _evaluation: Evaluation
    _survey: Survey
    pool: int | None
    spacing: float
    total_time: float

    def __init__(
        self,
        data: SpatialData,
        *,
        phi: str = "~density",
        entry: str = "~density",
        use: str = "~1",
        detection: str = "~1",
        dispersal: bool = True,
        total_time: float = 1.0,
        pool: int | str | None = "auto",
        spacing: float | None = None,
        time_covariates: TimeCovariates = None,
        fixed: Fixed = None,
    ) -> None:
        self._laid_out(data)
        if not isinstance(dispersal, bool | np.bool_):
            raise ModelError(f"dispersal is {dispersal!r}. Give True or False.")
        for name, value in {"total_time": total_time, "spacing": 1.0 if spacing is None else spacing}.items():
            if not isinstance(value, Real) or not 0 < float(value) < np.inf:
                raise ModelError(f"{name} is {value!r}. Give a number above 0.")
        self.survey_data, self._survey, self.total_time = data, Survey(data), float(total_time)
        self.pool, self.spacing = _checked_pool(pool, data.n_animals), float(spacing or self._chosen_spacing())
        mask = self._survey.mask(self.spacing, self._survey.rough_kappa)
        # A saved fit must not depend on how later versions choose these.
        self._keywords |= {"pool": self.pool, "spacing": self.spacing}
        formulas = {"phi": phi, "entry": entry, "use": use, "detection": detection, "kappa": "~1"}
        formulas |= {"sigma": "~1"} if dispersal else {}
        super().__init__(data, formulas | {"psi" if self.pool else "N_first": "~1"}, time_covariates, fixed, None, None)
        self._evaluation = Evaluation(self._design, self._survey, mask, self.pool, self.total_time)

    if TYPE_CHECKING:

        def fit(self, *args: Any, **kwargs: Any) -> SpatialResults: ...

    def _chosen_spacing(self) -> float:
        wanted = float(f"{_SPACING * self._survey.spreads[0]:.2g}")
        if (spacing := self._survey.least_spacing(wanted, self._survey.rough_kappa)) > wanted:
            warn(
                f"To fit in memory, the mask has a spacing of {spacing:g} and not {wanted:g}, which biases kappa low.",
                ReliabilityWarning,
            )
        return spacing

    @classmethod
    def _laid_out(cls, data: Any) -> Histories:
        if not isinstance(data, SpatialData):
            raise DataError(
                f"DensitySCR needs ddml.SpatialData, not a {type(data).__name__}. See SpatialData.from_traps."
            )
        return Histories._scaffold(data._times)

    @classmethod
    def _variables(
        cls,
        data: Any,
        laid_out: Histories,
        names: Collection[str],
        time_covariates: Any,
        design: Mapping[str, Any],
        options: Mapping[str, Any],
    ) -> dict[str, Variables]:
        """The rows of the sites and of the effort stand where a model of histories has its animals."""
        found = super()._variables(data, laid_out, names, time_covariates, design, options)
        aligned = align_time_covariates(time_covariates, data._times)
        for name, table in {"use": data._habitat, "detection": data._effort}.items():
            year = np.searchsorted(data._times, table["time"])
            rows = table.assign(
                Time=table["time"] - data._times[0],
                **{key: own[year] for key, own in aligned.items() if key not in table},
            )
            scaffold = Histories(
                rows.assign(ch="1" * len(data._times), freq=1), laid_out._intervals.tolist(), data._times[0], groups=[]
            )
            found[name] = Variables(scaffold, found[name].parameter, False, {}, None, Variants({}), ())
        if options.get("pool", "auto") is None:
            found["entry"].parameter = _positive("entry", timing="start", per_time="adds")
        return found

    def _stratify(self, specs: Sequence[Specification]) -> None:
        for spec in specs:
            formula = spec.formula
            if formula.random_terms or formula.individual_term or spec.measured or LAGGED in formula.slope_terms:
                raise ModelError(
                    f"{formula.place}: DensitySCR has no random effects, me() or lag(). Use time or a covariate."
                )
            if formula.slope_terms and spec.parameter.name not in ON_DENSITY:
                raise ModelError(f"{formula.place}: density may act only on phi and entry.")
        super()._stratify([])

    def _block(self, spec: Specification) -> Block:
        data = spec.variables.data
        typical = self.total_time * self._survey.seen.sum(axis=1).mean() / self.survey_data._effort["site"].nunique()
        rows = np.arange(len(data._freq))
        return Block(spec, Strata(rows, rows, 0 * rows, len(rows)), density_unit=typical)

    @property
    def nobs(self) -> int:
        """The animals caught, summed over the years."""
        return int(self._survey.seen.sum())

    def _facts(self) -> dict[str, int]:
        return {"Animals": len(self._survey.ids), "Years": len(self._survey.seen)}

    @property
    def _shown_parameters(self) -> list[str]:
        return [*ON_DENSITY, "use", "detection"]

    @property
    def _title(self) -> str:
        return super()._title + " fixed centres" * ("sigma" not in self._design.blocks)

    @property
    def _variety(self) -> Any:
        return self.total_time

    def _fingerprint(self) -> str:
        own, data = self._survey, self.survey_data
        parts = (own.animal, own.at, own.count, own.lost, data._effort["effort"], data._coordinates, data._bounds)
        digest = hashlib.sha256(
            b"".join(np.ascontiguousarray(part, dtype=float).tobytes() for part in parts)
        ).hexdigest()
        return f"{digest} {self.pool} {self.spacing} {data._reach}"

    def _require_information(self) -> None:
        own = self._survey
        if (
            own.seen.sum(axis=0).max() < 2
            or len(set(zip(own.animal, own.year, own.site, strict=True))) == own.seen.sum()
        ):
            raise ModelError(
                "DensitySCR needs animals that were caught in several years, and at several sites in one year."
            )

    def _objective(self) -> Objective:
        evaluation = self._evaluation

        def function(points: Array, barrier: float) -> tuple[Array, Array]:
            centres = points[:1].real if np.iscomplexobj(points) else points
            values, gradients = map(np.array, zip(*map(evaluation, centres), strict=True))
            # The filter takes only real numbers, so differences answer a complex step.
            if np.iscomplexobj(points):
                gradients = gradients + 1j * points.imag @ differenced_hessian(evaluation, centres[0])
            return values, gradients

        return Objective(function, 1)

    def _kernel(self, reals: Reals, barrier: float) -> Any:
        raise NotImplementedError("The rates differ between animals and cells, so the filter takes their lines.")

    def _observables(self, reals: Reals, released: Array) -> Array:
        raise NotImplementedError("There are no sufficient statistics, so the Hessian alone shows what is determined.")

    def _start_values(self, rough: Rough) -> dict[str, Array | float]:
        own, data, span = self._survey, self.survey_data, float(np.diff(self.survey_data._times).mean())
        # The share of the landscape from which an animal is within reach of a detector, and so might be seen.
        mask = self._evaluation.mask
        near = mask.kernels(own.rough_kappa)[0]
        cover = (
            near
            @ np.isin(np.arange(len(data._places)), own.effort_site)
            / (near @ np.ones(len(data._places)) + ~mask.valid)
        )[mask.valid]
        per_animal = max(own.count.sum() / own.seen.sum() - 0.7, 0.3) * cover.sum() / (cover**2).sum()
        size = own.seen.sum(axis=1).mean() / (1 - np.exp(-per_animal * cover)).mean()
        exposure = data._effort["effort"].sum() / len(set(zip(own.effort_year, own.effort_site, strict=True)))
        psi = min(size / (self.pool or 1), 0.7)
        starts = {
            "phi": 0.6 ** (1 / span),
            "use": 1.0,
            "detection": per_animal / self.total_time / exposure,
            "psi": psi,
        }
        entry = 1 - (1 - min(0.4 * psi / (1 - psi), 0.5)) ** (1 / span) if self.pool else 0.4 * size / span
        return starts | {"entry": entry, "kappa": own.rough_kappa, "sigma": own.spreads[1], "N_first": size}

    def _solve(self, start: Array | None, maxiter: int, reml: bool) -> SpatialResults:
        """Most steps are taken on a coarse mask, whose Hessian then guides the few on the real one."""
        point, survey = fitting.starting_point(self, start, maxiter), self._survey
        free = np.arange(len(point))
        coarse = replace(self._evaluation, mask=survey.mask(_COARSE * self.spacing, survey.rough_kappa))
        rough = quasi_climb(coarse, point, differenced_hessian(coarse, point), free, 0.05, maxiter)
        point = rough.point if self._evaluation(rough.point)[0] > self._evaluation(point)[0] else point
        hessian, steps = differenced_hessian(coarse, point), rough.iterations
        for _ in range(3):
            end = quasi_climb(self._evaluation, point, hessian, free, _TOLERANCE, maxiter)
            point, steps = end.point, steps + end.iterations
            if self._widen_kernel(point):
                continue
            hessian, gradient = differenced_hessian(self._evaluation, point), self._evaluation(point)[1]
            # BFGS judges by its own curvature, so the real one has the last word.
            if converged := end.converged and np.sum((gradient @ Curvature.of(hessian, 0).root) ** 2) < 1e-3:
                return self._results(Maximum(point, end.value, hessian, converged, steps, point))
        return self._results(Maximum(point, end.value, hessian, False, steps, point))

    def _widen_kernel(self, point: Array) -> bool:
        """Whether animals range so much further than their captures suggested that the kernel had to be rebuilt."""
        kappa, own = self._design.reals(point[None])["kappa"].item(), self._evaluation
        if isinstance(own.mask.excess, np.ndarray) or kappa * own.mask.excess.max() > 9:
            return False
        self._evaluation = replace(own, mask=self._survey.mask(self.spacing, kappa))
        return True

    def _results(self, maximum: Maximum) -> SpatialResults:
        size = len(maximum.point)
        return SpatialResults(
            self,
            Solution(
                maximum,
                Curvature.of(maximum.hessian, 0),
                fitting.generic_point(self),
                np.empty((size, 0)),
                size,
                self._design.n_cells,
            ),
        )

    def _restored(self, maximum: Maximum, reml: bool) -> tuple[SpatialResults, float]:
        self._widen_kernel(maximum.point)
        hessian = differenced_hessian(self._evaluation, maximum.point)
        return self._results(replace(maximum, hessian=hessian)), self._evaluation(maximum.point)[0]

    def _simulate(self, point: Array, rng: np.random.Generator) -> SpatialData:
        return drawn_study(self._evaluation, point, rng)


def _checked_pool(pool: Any, n_animals: int) -> int | None:
    if pool is None or (isinstance(pool, str) and pool == "auto"):
        return None if pool is None else _POOL_FACTOR * n_animals
    if not isinstance(pool, Integral) or int(pool) < n_animals:
        raise ModelError(
            f"pool is {pool!r}, and {n_animals} animals were caught. Give a whole number a few times that, or None."
        )
    return int(pool)
