"""The functions of density that a formula may hold: lags, thresholds and splines. All take complex numbers."""

import re
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple, Protocol, TypeAlias

import numpy as np

from ddml.arrays import Array
from ddml.design.basis import orthogonal_basis
from ddml.design.curves import CurveCall, NaturalSpline

# Density so many occasions earlier.
AtLag: TypeAlias = Callable[[int], Array]

_LAG = r"(?:density|lag\(density(?:,(?:k=)?(?P<lag>[1-9]\d{0,3}))?(?P<lagged>\)))"
_NUMBER = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d{1,2})?"
_THRESHOLD = re.compile(rf"(?P<kind>above|below)\({_LAG},(?P<in_animals>N=)?(?P<level>{_NUMBER})\)")
_SPLINE = re.compile(rf"ns\({_LAG},(?P<arguments>.+)\)")
_ATTEMPT = re.compile(r"(?P<kind>lag|above|below|ns)\((lag\()?density[,)]")
_USAGE = {
    "lag": "lag(density), or lag(density, 2) for two years",
    "above": "above(density, 0.5), or above(density, N=60) in animals",
    "below": "below(density, -0.5), or below(density, N=20) in animals",
    "ns": "ns(density, 3) or ns(density, knots=[-0.5, 0.5])",
}
# A threshold's corner is rounded over this much of density. At 0.1, Laplace's approximation failed in a tenth of fits.
_ROUNDING = 0.25


class Scale(Protocol):
    """How a model makes density of its sizes."""

    def density(self, sizes: Array) -> Array: ...
    def sizes(self, density: Array) -> Array: ...


class Shape(Protocol):
    def __call__(self, x: Array) -> Array: ...
    def slope(self, x: Array) -> Array: ...


class Square:
    def __call__(self, x: Array) -> Array:
        return x * x

    def slope(self, x: Array) -> Array:
        return 2 * x


@dataclass(frozen=True)
class Hinge:
    """x less the level, on one `side` of it (1 or -1), and 0 on the other."""

    level: float
    side: int

    def __call__(self, x: Array) -> Array:
        beyond, is_active, tail = self._parts(x)
        return self.side * _ROUNDING * (beyond * is_active + np.log(1 + tail))

    def slope(self, x: Array) -> Array:
        _, is_active, tail = self._parts(x)
        return np.where(is_active, 1.0, tail) / (1 + tail)

    def _parts(self, x: Array) -> tuple[Array, Array, Array]:
        is_active = (beyond := self.side * (x - self.level) / _ROUNDING).real > 0
        return beyond, is_active, np.exp(np.where(is_active, -beyond, beyond))


@dataclass(frozen=True)
class SplineColumn:
    """A line through the first knot, and a cube that sets in at each knot."""

    knots: Array
    first_slope: float
    cubes: Array

    def __call__(self, x: Array) -> Array:
        return self.first_slope * (x - self.knots[0]) + sum(cube * past * past * past for cube, past in self._past(x))

    def slope(self, x: Array) -> Array:
        return self.first_slope + np.asarray(sum(3 * cube * past * past for cube, past in self._past(x)))

    def _past(self, x: Array) -> Iterator[tuple[float, Array]]:
        return ((cube, (x - knot) * (x.real > knot)) for knot, cube in zip(self.knots, self.cubes, strict=True))


@dataclass(frozen=True)
class DensityTerm:
    """A shape, or else a line, of the density `lag` occasions earlier; or of the change that led to it."""

    lag: int = 0
    shape: Shape | None = None
    is_change: bool = False

    def values(self, at_lag: AtLag) -> Array:
        x = at_lag(self.lag) - at_lag(self.lag + 1) if self.is_change else at_lag(self.lag)
        return x if self.shape is None else self.shape(x)

    def pulls(self, d_values: Array, at_lag: AtLag) -> Iterator[tuple[int, Array]]:
        """A gradient in its values, as one in the density at each lag."""
        yield self.lag, d_values if self.shape is None else d_values * self.shape.slope(at_lag(self.lag))
        if self.is_change:
            yield self.lag + 1, -d_values


class DensityCall(NamedTuple):
    """A call in a formula, whose terms are known once a model gives its sizes. Its faults are ValueErrors."""

    text: str
    lag: int
    threshold: Hinge | None = None
    in_animals: bool = False
    spline: CurveCall | None = None

    @classmethod
    def parse(cls, text: str) -> "DensityCall | None":
        """`text` has no spaces. None if it is no such call."""
        if not (attempt := _ATTEMPT.match(text)):
            return None
        if not (found := re.fullmatch(_LAG, text) or _THRESHOLD.fullmatch(text) or _SPLINE.fullmatch(text)):
            raise ValueError(f"write it as {_USAGE[attempt['kind']]}.")
        lag = int(found["lag"] or bool(found["lagged"]))
        if found.re is _THRESHOLD:
            level, unit, kind = float(found["level"]), found["in_animals"] or "", found["kind"]
            hinge = Hinge(level, 1 if kind == "above" else -1)
            return cls(f"{kind}({lag_name(lag)}, {unit}{level:.10g})", lag, hinge, bool(unit))
        if found.re is _SPLINE:
            spline = CurveCall.parse("ns", found["arguments"])
            size = f"knots={list(spline.knots)}" if spline.knots else spline.df
            return cls(f"ns({lag_name(lag)}, {size})", lag, spline=spline)
        return cls(lag_name(lag), lag)

    @property
    def names(self) -> list[str]:
        return [f"{self.text}[{column + 1}]" for column in range(self.spline.df)] if self.spline else [self.text]

    def terms(self, scale: Scale, seen: Array) -> dict[str, DensityTerm]:
        """`seen` is the density of each year's count, or NaN."""
        if self.lag > len(seen) - 4:
            raise ValueError(f"a study of {len(seen)} years allows a lag of at most {len(seen) - 4}.")
        seen, shapes = seen[~np.isnan(seen)], list[Shape | None]([None])
        if self.threshold:
            shapes = [self._placed(self.threshold, scale, np.array([seen.min(), seen.max()]))]
        elif self.spline:
            curve = self.spline.on(seen)
            assert isinstance(curve, NaturalSpline)
            shapes = [SplineColumn(curve.knots, *column) for column in zip(*curve.truncated_cubes(), strict=True)]
        return {name: DensityTerm(self.lag, shape) for name, shape in zip(self.names, shapes, strict=True)}

    def _placed(self, hinge: Hinge, scale: Scale, span: Array) -> Hinge:
        sizes = scale.sizes(span)
        lowest, highest = (sizes if self.in_animals else span).round(9)
        if not lowest < hinge.level < highest:
            raise ValueError(
                f"the threshold must lie among the counts. Give a density between {span[0]:.3g} and {span[1]:.3g}, "
                f"or a number of animals between N={sizes[0]:.4g} and N={sizes[1]:.4g}."
            )
        return replace(hinge, level=float(scale.density(np.array(hinge.level)))) if self.in_animals else hinge


def first_redundant(terms: Mapping[str, DensityTerm], seen: Array) -> str | None:
    """One that a constant and the earlier terms determine, whatever the sizes."""
    rng, n_rows = np.random.default_rng(0), 50 * (len(terms) + 1)
    densities = defaultdict[int, Array](lambda: rng.uniform(np.nanmin(seen), np.nanmax(seen), n_rows))
    columns = [term.values(densities.__getitem__) for term in terms.values()]
    kept = orthogonal_basis(np.column_stack([np.ones(n_rows), *columns])).kept
    return next((name for column, name in enumerate(terms, start=1) if column not in kept), None)


def lag_name(lag: int) -> str:
    return ("density", "lag(density)")[lag] if lag < 2 else f"lag(density, {lag})"
