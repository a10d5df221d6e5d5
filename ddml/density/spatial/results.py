"""The results of the spatial model."""

from __future__ import annotations

import sys
import time
from collections.abc import Iterator
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ddml.arrays import Array, Seed
from ddml.density.calibrated import DensityTest
from ddml.density.slopes import SlopeTests
from ddml.density.spatial.maps import Maps
from ddml.density.spatial.resampling import GRADIENTS_A_RESAMPLE, SpatialNull
from ddml.design.links import LINKS
from ddml.errors import DdmlWarning, ModelError, ReliabilityWarning, listing, warn
from ddml.inference.estimates import normal_quantile
from ddml.inference.parallel import Jobs, parallel_map
from ddml.inference.resampling import check_failures, resample_seeds
from ddml.inference.solution import Quantity
from ddml.inference.status import Range
from ddml.likelihoods.spatial import Values
from ddml.models.intervals import Intervals

if TYPE_CHECKING:
    from ddml.density.spatial.model import DensitySCR

_STEP, _NEARLY_ALL, _COARSEST, _MOST_AT_EDGE = 1e-4, 0.9, 1.3, 0.3


class SpatialResults(Maps, SlopeTests):
    """A fitted `DensitySCR`.

    ``estimates`` gives ``kappa``, ``sigma``, ``psi``, and by year the realised abundance ``N``, and ``D``,
    which is ``N`` over `area`. For ``phi`` and ``entry`` it gives the rates at the mean local density.
    """

    model: DensitySCR

    @property
    def area(self) -> float:
        """That in which centres may lie, in the squared unit of the coordinates."""
        return self.model._evaluation.mask.area

    def slopes(self) -> pd.DataFrame:
        """Each slope on local density, per unit and per standard deviation of that which the animals met.

        The unit depends on the size of a site and on ``total_time``, and the standard deviation does not.
        """
        return self._slope_table({"unit": 1.0, "sd": self._density_moments[1]})

    def density_test(
        self,
        parameter: str | None = None,
        *,
        n_boot: int = 39,
        alternative: str | None = None,
        seed: Seed = None,
        n_jobs: Jobs = 1,
    ) -> DensityTest:
        """Test the slope of ``"phi"`` or ``"entry"``, or by default ``"all"``, by parametric bootstrap.

        The options are as for `DensityPradel`. If it will take long, it says how long.
        """
        self._slopes(parameter)
        self._announce(len(resample_seeds(seed, n_boot)), GRADIENTS_A_RESAMPLE)
        return super().density_test(parameter, n_boot=n_boot, alternative=alternative, seed=seed, n_jobs=n_jobs)

    def bootstrap_errors(
        self, *, n_boot: int = 39, alpha: float = 0.05, seed: Seed = None, n_jobs: Jobs = 1
    ) -> pd.DataFrame:
        """Errors of the coefficients that do not rest on the approximate likelihood.

        Studies are simulated with actual densities and refitted. The columns are ``estimate``, ``bias``, ``se``, and
        ``lower`` and ``upper`` of a normal interval around the estimate less its bias.
        """
        self._require_testable(needs_ml=True)
        seeds, z, maximum = resample_seeds(seed, n_boot), normal_quantile(alpha), self._solution.maximum
        self._announce(n_boot, GRADIENTS_A_RESAMPLE * 2 // 3)
        refit = SpatialNull(self.model._evaluation, maximum.hessian, {}, maximum.point).refitted
        points = [own for own in parallel_map(refit, seeds, n_jobs, "Bootstrap") if own is not None]
        check_failures(n_boot, n_boot - len(points))
        draws = np.array(points) @ self.model._design.to_coefficients.T
        bias, se = draws.mean(axis=0) - self.params, draws.std(axis=0, ddof=1)
        ends = {"lower": self.params - bias - z * se, "upper": self.params - bias + z * se}
        return pd.DataFrame({"estimate": self.params, "bias": bias, "se": se} | ends, index=self.model._design.names)

    def mask_check(self) -> pd.DataFrame:
        """The coefficients beside those on a mask of half the spacing, with the same sites.

        It warns if one changes by more than 0.05 and by more than its standard error.
        """
        model = self.model
        options: dict[str, Any] = model._keywords | {"spacing": model.spacing / 2}
        finer = type(model)(model._source, **options).fit(self.params)
        change = finer.params - self.params
        if len(moved := change[(change.abs() > 0.05) & (change.abs() > self.bse)]):
            warn(f"A finer mask changes {listing(moved.index)}. Use spacing={model.spacing / 2:g}.", ReliabilityWarning)
        return pd.DataFrame(
            {"estimate": self.params, "finer": finer.params, "change": change, "change_in_se": change / self.bse}
        )

    def _announce(self, n_boot: int, gradients: int) -> None:
        start = time.perf_counter()
        self.model._evaluation(self._solution.maximum.point)
        if (seconds := (time.perf_counter() - start) * gradients * n_boot) > 20:
            print(f"{n_boot} resamples will take about {seconds / 60:.1f} minutes on one core.", file=sys.stderr)

    def _hypothesis(self, held: dict[int, float]) -> SpatialNull | None:
        return SpatialNull.fitted(self.model._evaluation, self._solution.maximum, held)

    @property
    def _neighbour(self) -> None:  # type: ignore[override]
        return None

    @cached_property
    def _sizes(self) -> tuple[Array, Array, Array]:
        """Each year's expected abundance given the data, its derivatives, and its own standard deviation."""
        point, evaluation = self._solution.maximum.point, self.model._evaluation
        sizes = np.array([trace.alive.sum() for trace in self._traces])
        moved = [
            [trace.alive.sum() for trace in evaluation.traces(point + step)] for step in _STEP * np.eye(len(point))
        ]
        variances = []
        for trace, year in zip(self._traces, evaluation.layout[0], strict=True):
            unseen, *known = trace.alive.sum(axis=1)
            of_unseen = unseen * (1 - unseen / max(year.unseen, 1)) if self.model.pool else unseen
            variances.append(max(of_unseen + np.sum(np.multiply(known, 1 - np.array(known))), 0.0))
        return sizes, (np.reshape(moved, (len(point), len(sizes))) - sizes) / _STEP, np.sqrt(variances)

    def _quantity(self, name: str) -> Quantity:
        model, point = self.model, self._solution.maximum.point
        if name in model._design.slopes:
            return self._at_mean_density(name)
        if name not in model._DERIVED:
            return super()._quantity(name)
        (sizes, slopes, errors), times, scale = self._sizes, self._times, 1 / self.area if name == "D" else 1.0
        caught = model._survey.seen.sum(axis=1) * scale
        return Quantity(
            pd.DataFrame({"time": times}),
            lambda points: scale * (sizes + (points - point) @ slopes),
            Range(unit=scale * sizes.mean()),
            LINKS["log"],
            floor=caught,
            outside_errors=scale * np.diag(errors),
        )

    def _table(self, name: str, intervals: Intervals) -> pd.DataFrame:
        if intervals.method == "bootstrap" or (intervals.method == "profile" and name in self.model._DERIVED):
            raise ModelError(f"{name} has no {intervals.method} interval here. See bootstrap_errors.")
        return super()._table(name, intervals)

    def _problems(self) -> Iterator[tuple[type[DdmlWarning], str]]:
        yield from super()._problems()
        if not self.converged:
            return
        model, values = self.model, self.model._evaluation.parameters(self._solution.maximum.point)[1]
        # An animal's use has the standard deviation sqrt(3) / kappa along each axis.
        if model.spacing > _COARSEST * (spread := min(3**0.5 / values.kappa, model._survey.spreads[0])):
            yield (
                ReliabilityWarning,
                f"The mask's spacing of {model.spacing:g} is coarse beside the {spread:.2g} over which animals range, "
                "which biases kappa and abundance. See mask_check().",
            )
        if (share := self._edge_share(values)) > _MOST_AT_EDGE:
            yield (
                ReliabilityWarning,
                f"Animals centred at the edge of the landscape are caught {share:.0%} as often as those in the best "
                "places. Unless the habitat ends there, abundance and density are wrong: add sites beyond the "
                "detectors, and widen the bounds or the buffer.",
            )
        if not model.pool:
            return
        entry = np.broadcast_to(self._by_time("entry").values, len(self._times) - 1)
        if (used := 1 - (1 - values.first) * np.prod((1 - entry) ** np.diff(self._times))) > _NEARLY_ALL:
            yield (
                ReliabilityWarning,
                f"About {used:.0%} of the pool of {self.model.pool} enters, so it limits abundance and mimics density "
                "dependence. Use a larger pool, or pool=None.",
            )

    def _edge_share(self, values: Values) -> float:
        """The mean rate of detection from the outermost cells, over that from the best tenth of all."""
        from scipy.ndimage import binary_erosion

        mask = self.model._evaluation.mask
        kernel, shape = mask.kernels(values.kappa)[0], (len(mask.y), len(mask.x))
        rates = kernel @ values.exposure.sum(axis=0) / (kernel @ np.ones(kernel.shape[1]) + ~mask.valid)
        edge = mask.valid & ~binary_erosion(mask.valid.reshape(shape)).ravel()
        return float(rates[edge].mean() / np.quantile(rates[mask.valid], 0.9))

    def _notes(self) -> list[str]:
        model, notes = self.model, super(SlopeTests, self)._notes()
        notes.append(
            f"The mask has {model._evaluation.mask.valid.sum()} cells, {model.spacing:g} apart; see mask_check()."
        )
        unit = f"per member of a pool of {model.pool}" if model.pool else "a total"
        notes.append(
            f"Entry is {unit}, not per head of population: a slope of 0 is not density-independent recruitment."
        )
        if model._design.slopes:
            notes.append(
                "The objective puts expected for actual local density, so it is an approximate likelihood. "
                "density_test() and bootstrap_errors() do not rest on it."
            )
        if "entry" in model._design.slopes and "sigma" in model._design.blocks:
            notes.append("With dispersal and few recruits, the slope on entry tends to come out too steep.")
        return notes
