"""Capture histories and independent data on abundance, in one likelihood."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, ClassVar, NamedTuple, Self

import autograd.numpy as anp
import numpy as np
import pandas as pd

from ddml.arrays import Array
from ddml.data.abundance import abundance_scaffold, checked_abundance
from ddml.data.by_time import TIME_NAMES
from ddml.data.histories import Histories
from ddml.data.reading.files import Table, as_frame
from ddml.density.joint_results import JointResults, MixedJointResults
from ddml.design.design import Reals
from ddml.design.formula import Formula, crossed
from ddml.design.links import LINKS
from ddml.design.parameter import Parameter
from ddml.design.specification import by_parameter
from ddml.design.time_covariates import groups_behind
from ddml.errors import DataError, ModelError, choices, listing
from ddml.inference.solution import Quantity, Solution
from ddml.inference.status import Range
from ddml.likelihoods.abundance import OF_COUNTS, OF_ESTIMATES, Observations
from ddml.likelihoods.pradel import spared_share
from ddml.likelihoods.terms import Evaluation
from ddml.likelihoods.traced import compounded, differentiated, running_product
from ddml.models import quantities
from ddml.models.base import DesignData, Fixed, Links, TimeCovariates
from ddml.models.pradel import Pradel
from ddml.models.requirements import require_single_state
from ddml.models.starts import Rough

FIRST_SIZE, OWN_GROWTH, DISPERSION = "N_first", "lam_abundance", "dispersion"
OF_ABUNDANCE = (
    Parameter(OWN_GROWTH, "start", is_chance=False, per_time="compounds", links=("log",)),
    Parameter(FIRST_SIZE, "none", is_chance=False, links=("log",)),
    Parameter(DISPERSION, "none", is_chance=False, links=("log",)),
)
_GROWTHS = ("shared", "separate", "density")
_OF_CAPTURES = ("phi", "p", "gamma", "f", "eta")


class JointData(NamedTuple):
    """A simulated study, for ``JointPradel(study.histories, abundance=study.abundance)``."""

    histories: Histories | None
    abundance: pd.DataFrame


class JointPradel(Pradel):
    """Pradel's model, joined to independent data on abundance (Nichols and Hines 2002, sections 4.1.1 and 4.1.4).

    Abundance ``N`` is ``N_first`` times the realised growth since the first occasion (their equation 22). It is on the
    scale of the abundance data, which may be an index or a density. ``nobs`` counts captures and years with abundance.

    Parameters
    ----------
    data : Histories or None
        With None, growth is estimated from abundance alone, and only `lam` takes a formula.
    abundance : DataFrame or path
        ``time``, and either ``count``, or ``estimate`` and ``se``. Years may be absent or NaN. With the columns of the
        data's groups, each group has a series of its own; without them, it is their total.
    growth : {"shared", "separate", "density"}
        Whether both kinds of data have one growth rate; or abundance has its own, `lam_abundance`; or the shared rate
        depends on abundance. The last has the formulas, defaults, `form`, `reference` and ``density_test`` of
        `DensityPradel`.
    distribution : {"normal", "lognormal", "poisson", "negative_binomial"}, optional
        By default, normal for estimates and Poisson for counts.
    abundance_cov : array, optional
        The covariance of the estimates, in place of ``se``.
    phi, p, lam, gamma, f, eta, resighting
        As in `Pradel`.
    lam_abundance : str, optional
        The formula for separate growth. By default it is as free as the growth of the histories.
    time_covariates, fixed, links, design : optional
        As in `CJS`.

    Examples
    --------
    >>> import ddml, pandas as pd
    >>> counts = pd.DataFrame({"time": [2001, 2002, 2003], "count": [100, 110, 121]})
    >>> ddml.JointPradel(None, abundance=counts).fit().estimates("lam")["estimate"].round(3).tolist()
    [1.1]
    """

    _FAMILY = "JointPradel"
    _PARAMETERS: ClassVar[tuple[Parameter, ...]] = (*Pradel._PARAMETERS, *OF_ABUNDANCE)
    _DERIVED: ClassVar[tuple[str, ...]] = tuple(name for name in Pradel._DERIVED if name != "B")
    _RESULTS, _MIXED_RESULTS = JointResults, MixedJointResults

    def __init__(
        self,
        data: Histories | None = None,
        *,
        abundance: Table,
        growth: str = "shared",
        distribution: str | None = None,
        abundance_cov: Any = None,
        phi: str | None = None,
        p: str | None = None,
        lam: str | None = None,
        gamma: str | None = None,
        f: str | None = None,
        eta: str | None = None,
        lam_abundance: str | None = None,
        resighting: bool = False,
        form: str | None = None,
        reference: float | None = None,
        time_covariates: TimeCovariates = None,
        fixed: Fixed = None,
        links: Links = None,
        design: DesignData = None,
    ) -> None:
        if growth not in _GROWTHS:
            raise ModelError(f"growth is {growth!r}. {choices(growth, _GROWTHS)}")
        given: dict[str, Any] = {
            "phi": phi,
            "p": p,
            "lam": lam,
            "gamma": gamma,
            "f": f,
            "eta": eta,
            "resighting": resighting or None,
        }
        given |= {"form": form, "reference": reference, OWN_GROWTH: lam_abundance}
        options: dict[str, Any] = {name: own for name, own in given.items() if own is not None}
        self.growth, self._is_alone = growth, data is None
        self._check_options(options)
        if (table := as_frame(abundance, TIME_NAMES)) is not abundance:
            # A saved fit must hold the table, and not its path.
            self._keywords["abundance"] = table
        if data is None:
            data = abundance_scaffold(table)
            fixed = {**by_parameter(fixed, "fixed", ["lam", FIRST_SIZE, DISPERSION])}
            options, fixed = options | {"phi": "~1", "p": "~1"}, fixed | {"phi": 0.0, "p": 1.0}
        require_single_state(data, "JointPradel")
        self._abundance = checked_abundance(table, abundance_cov, data)
        self._observations = self._checked_observations(distribution, data._times)
        further = {FIRST_SIZE: "~" + crossed(self._abundance.columns)}
        if self._observations.distribution == "negative_binomial":
            further[DISPERSION] = "~1"
        if growth == "separate":
            further[OWN_GROWTH] = options.pop(OWN_GROWTH, None) or _as_free(options, data)
            if isinstance(design, Mapping) and "lam" in design:
                design = {OWN_GROWTH: design["lam"].drop(columns="fix", errors="ignore"), **design}
        self._further_formulas = further
        super().__init__(data, time_covariates=time_covariates, fixed=fixed, links=links, design=design, **options)
        series = data._partition(self._abundance.columns)[0][self._strata.example]
        self._members = np.equal.outer(series, np.arange(series.max() + 1)) * 1.0

    def _check_options(self, options: dict[str, Any]) -> None:
        barred = ["gamma", "resighting"] if self.growth == "density" else ["form", "reference"]
        if extra := [name for name in (*barred, *[OWN_GROWTH] * (self.growth != "separate")) if name in options]:
            raise ModelError(f"growth={self.growth!r} takes no {extra[0]}. Leave it out, or choose another growth.")
        extra = [name for name in (*_OF_CAPTURES, "resighting") if name in options]
        if self._is_alone and (extra or self.growth == "separate"):
            raise ModelError(
                f"{listing(extra) or 'Separate growth'} needs capture histories. Give them, or use lam alone."
            )

    def _checked_observations(self, distribution: str | None, times: Array) -> Observations:
        values, covariance = self._abundance.values, self._abundance.covariance
        allowed = OF_COUNTS if covariance is None else OF_ESTIMATES
        distribution = allowed[0] if distribution is None else distribution
        if distribution not in allowed:
            kind = "counts" if covariance is None else "estimates with errors"
            raise ModelError(
                f"distribution is {distribution!r}, but abundance holds {kind}. {choices(distribution, allowed)}"
            )
        if covariance is None:
            return Observations(distribution, values, np.empty(0))
        if distribution == "lognormal":
            if not values.all():
                zeros = listing(times[self._abundance.occasion[values == 0]])
                raise DataError(f"abundance is 0 at time {zeros}, which has no log. Use distribution='normal'.")
            covariance = covariance / np.outer(values, values)
        return Observations(distribution, values, np.linalg.cholesky(covariance))

    @property
    def nobs(self) -> int:
        """All captures, and each count or estimate of abundance."""
        return super().nobs * (not self._is_alone) + len(self._abundance.values)

    def _facts(self) -> dict[str, int]:
        alone = {"Counts or estimates": len(self._abundance.values), "Occasions": self._histories.n_occasions}
        return alone if self._is_alone else super()._facts()

    def _require_information(self) -> None:
        if not self._is_alone:
            super()._require_information()

    @property
    def _has_walls(self) -> bool:
        return not self._is_alone and super()._has_walls

    @property
    def _shown_parameters(self) -> list[str]:
        hidden = (FIRST_SIZE, DISPERSION, *_OF_CAPTURES * self._is_alone)
        return [name for name in super()._shown_parameters if name not in hidden]

    @property
    def _title(self) -> str:
        return f"{super()._title} {self._observations.distribution}"

    @property
    def _quantity_names(self) -> list[str]:
        return [name for name in super()._quantity_names if not (self._is_alone and name in _OF_CAPTURES)]

    @property
    def _variety(self) -> Any:
        return super()._variety, self._observations.distribution

    @property
    def _n_params_outside_histories(self) -> int:
        return sum(len(block.names) for name, block in self._design.blocks.items() if name in self._further_formulas)

    def _fingerprint(self) -> str:
        own = self._abundance
        rows = sorted(zip(own.series.tolist(), own.occasion.tolist(), own.values.tolist(), strict=True))
        return f"{super()._fingerprint()} {rows} {own.covariance is None}"

    def _sizes(self, reals: dict[str, Any]) -> Any:
        """Abundance by (batch, time, series)."""
        intervals, p = self._histories._intervals, reals["p"]
        spared = spared_share(p, reals["eta"])
        lam = compounded(reals[OWN_GROWTH] if OWN_GROWTH in reals else self._growth(reals), intervals)
        sizes = running_product(lam if self._is_realised else lam * spared)
        first = reals[FIRST_SIZE][:, :, self._members.argmax(axis=0)]
        if len(self._members) == self._members.shape[1]:
            return first * anp.dot(sizes, self._members)
        # A total weighs each class of animals by the size that its captures give it.
        seen = anp.sum(self._trajectory(reals).unmarked * p, axis=1, keepdims=True)
        totals = anp.dot(sizes * self._tally.first.sum(axis=0) / seen, self._members)
        return first * totals / totals[:, :1]

    def _at_observations(self, sizes: Any) -> Any:
        return sizes[:, self._abundance.occasion, self._abundance.series]

    def _kernel(self, reals: Reals, barrier: float) -> Evaluation:
        def of_abundance(own: dict[str, Any]) -> Any:
            dispersion = own[DISPERSION][:, 0, :1] if DISPERSION in own else None
            return self._observations.log_likelihood(self._at_observations(self._sizes(own)), dispersion)

        llf, gradient = differentiated(of_abundance, reals)
        if self._is_alone:
            return llf, gradient
        captures, own = super()._kernel(reals, barrier)
        return llf + captures, {name: values + own.get(name, 0.0) for name, values in gradient.items()}

    def _observables(self, reals: Reals, released: Array) -> Array:
        parts = [
            np.log(self._at_observations(self._sizes(reals))),
            *([reals[DISPERSION]] if DISPERSION in reals else []),
        ]
        parts += [] if self._is_alone else [super()._observables(reals, released)]
        return np.hstack([part.reshape(len(part), -1) for part in parts])

    @property
    def _has_sandwich(self) -> bool:
        return False

    def _require_expected_counts(self) -> None:
        if self._is_alone:
            raise ModelError("That needs capture histories, and this model has abundance alone.")

    def _start_values(self, rough: Rough) -> dict[str, Array | float]:
        own, intervals = self._abundance, self._histories._intervals
        logs = np.log(np.maximum(own.values, 0.02 * own.values.mean()))
        elapsed = np.append(0.0, np.cumsum(intervals))[own.occasion]
        columns = np.column_stack([elapsed - elapsed.mean(), np.eye(self._members.shape[1])[own.series]])
        trend, *levels = np.linalg.lstsq(columns, logs, rcond=None)[0]
        if self._is_alone:
            rough = rough._replace(lam=np.exp(trend * intervals.mean()), lam_by_time=np.exp(trend * intervals.mean()))
        first = np.exp(self._members @ levels - trend * elapsed.mean())
        return super()._start_values(rough) | {OWN_GROWTH: np.exp(trend), FIRST_SIZE: first, DISPERSION: 0.05}

    def _saturated_llf(self) -> float:
        return self._observations.saturated() + (0.0 if self._is_alone else super()._saturated_llf())

    def _quantity(self, name: str, solution: Solution) -> Quantity:
        if name in self._further_formulas:
            own = quantities.modelled(self._design, name)
            return quantities.in_units(own, self._abundance.values.mean()) if name == FIRST_SIZE else own
        if name != "N":
            return super()._quantity(name, solution)
        data = self._histories
        labels = quantities.at_times(quantities.class_labels(data, self._abundance.columns), data._times)
        extent = Range(unit=self._abundance.values.mean())
        return Quantity(labels, lambda points: self._sizes(self._design.reals(points)), extent, LINKS["log"])

    def _drawn_abundance(self, sizes: Array, reals: Reals, rng: np.random.Generator) -> Observations:
        dispersion = float(reals[DISPERSION][0, 0, 0]) if DISPERSION in reals else 0.0
        if not np.all(sizes < 1e15):
            raise ModelError("The simulated population grew without bound. Use a lower growth rate.")
        return self._observations.drawn(self._at_observations(sizes)[0], dispersion, rng)

    def _as_data(self, histories: Histories | None, drawn: Observations) -> JointData:
        own = self._abundance
        frame, values = own.frame.copy(), np.full(len(own.frame), np.nan)
        # A normal estimate below 0 would be refused, and nobody would report one.
        values[own.rows] = np.maximum(drawn.values, 0.0)
        if drawn.distribution == "lognormal" and own.error_column is not None:
            frame[own.error_column] = frame[own.error_column] * values / frame[own.column]
        frame[own.column] = values
        return JointData(histories, frame)

    def _simulate(self, point: Array, rng: np.random.Generator) -> JointData:
        reals = self._design.reals(point[None])
        histories = None if self._is_alone else self._draw(reals, rng)
        return self._as_data(histories, self._drawn_abundance(self._sizes(reals), reals, rng))

    def _with_data(self, data: JointData) -> Self:
        return type(self)(data.histories, **(self._keywords | {"abundance": data.abundance}))


def _as_free(options: dict[str, Any], data: Histories) -> str:
    """A formula for growth that can do whatever that of the histories can."""
    driver = next((name for name in ("gamma", "f") if name in options), None)
    if driver is None:
        return str(options.get("lam", "~1"))
    names = {name for own in ("phi", driver) for name in Formula(options.get(own, "~1"), own).names}
    behind = groups_behind(names, options.get("time_covariates"), data)
    groups = [name for name in data.groups if name in behind]
    return "~" + crossed(groups if names <= set(groups) else ["time", *groups])
