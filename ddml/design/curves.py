"""Polynomials and splines of one variable. Each is set up on its distinct values, and then serves new ones too."""

import ast
import re
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from ddml.arrays import Array

_ARGUMENTS = {"poly": ("degree", "raw"), "ns": ("df", "knots"), "bs": ("df", "knots", "degree")}
_USAGE = {
    "poly": "poly(x, 2) or poly(x, 2, raw=True)",
    "ns": "ns(x, df=3) or ns(x, knots=[5, 10])",
    "bs": "bs(x, df=5) or bs(x, knots=[5, 10], degree=2)",
}
CURVES = tuple(_ARGUMENTS)
_MOST_COLUMNS = 100


class Curve(Protocol):
    def __call__(self, x: Array) -> Array:
        """A column for each coefficient. None of them is constant."""


@dataclass(frozen=True)
class Polynomial:
    centre: float
    scale: float
    mixing: Array

    def __call__(self, x: Array) -> Array:
        return np.vander((x - self.centre) / self.scale, len(self.mixing), increasing=True) @ self.mixing[:, 1:]


@dataclass(frozen=True)
class NaturalSpline:
    """Each coefficient is the height at one knot above that at the first. Beyond the ends it is a line."""

    knots: Array

    def __call__(self, x: Array) -> Array:
        spline, within = self._pieces(), np.clip(x, self.knots[0], self.knots[-1])
        return spline(within) + (x - within)[:, None] * spline(within, 1)

    def truncated_cubes(self) -> tuple[Array, Array]:
        """For each column: its slope at the first knot, and the coefficient of the cube that sets in at each knot."""
        cubic, _, linear, _ = self._pieces().c
        return linear[0], np.diff(cubic, axis=0, prepend=0.0, append=0.0).T

    def _pieces(self) -> Any:
        from scipy.interpolate import CubicSpline

        return CubicSpline(self.knots, np.eye(len(self.knots))[:, 1:], bc_type="natural")


@dataclass(frozen=True)
class BasisSpline:
    knots: Array
    degree: int

    def __call__(self, x: Array) -> Array:
        from scipy.interpolate import BSpline

        padded = np.pad(self.knots, self.degree, mode="edge")
        return BSpline.design_matrix(x, padded, self.degree, extrapolate=True).toarray()[:, 1:]


@dataclass(frozen=True)
class CurveCall:
    """A call in a formula. Its faults are ValueErrors, to which the formula adds the place."""

    kind: str
    degree: int
    df: int
    knots: tuple[float, ...] | None
    raw: bool

    @classmethod
    def parse(cls, kind: str, arguments: str) -> "CurveCall":
        """`arguments` are those after the variable."""
        usage = ValueError(f"write it as {_USAGE[kind]}.")
        text = re.sub(r"\bc\(([^()]*)\)", r"[\1]", arguments).replace("TRUE", "True").replace("FALSE", "False")
        try:
            call: Any = ast.parse(f"f({text})", mode="eval").body
            given = dict(zip(_ARGUMENTS[kind], map(ast.literal_eval, call.args), strict=False))
            given |= {keyword.arg: ast.literal_eval(keyword.value) for keyword in call.keywords}
            knots = tuple(sorted(map(float, np.atleast_1d(given["knots"])))) if "knots" in given else None
        except (SyntaxError, ValueError, TypeError, AttributeError, RecursionError, MemoryError):
            raise usage from None
        if len(given) != len(call.args) + len(call.keywords) or not set(given) <= set(_ARGUMENTS[kind]):
            raise usage
        degree: Any = given.get("degree", {"poly": None, "ns": 1, "bs": 3}[kind])
        df: Any = given.get("df", degree if kind != "ns" or knots else None)
        sizes_valid = all(type(size) is int and 1 <= size <= _MOST_COLUMNS for size in (degree, df))
        if not sizes_valid or df < degree or {"df", "knots"} <= set(given):
            raise usage
        return cls(kind, degree, df if knots is None else degree + len(knots), knots, bool(given.get("raw")))

    def on(self, x: Array) -> Curve:
        values = np.unique(x)
        if len(values) <= self.df:
            raise ValueError(f"it has {self.df} columns, but only {len(values)} distinct values. Ask for fewer.")
        if self.kind == "poly":
            return Polynomial(0.0, 1.0, np.eye(self.df + 1)) if self.raw else _orthogonal(values, self.df)
        if self.knots is None:
            knots = np.quantile(values, np.linspace(0, 1, self.df - self.degree + 2))
        else:
            knots = np.array([values[0], *self.knots, values[-1]])
        if not np.all(np.diff(knots) > 0):
            raise ValueError(f"its knots must differ, and lie between {values[0]:g} and {values[-1]:g}.")
        return NaturalSpline(knots) if self.kind == "ns" else BasisSpline(knots, self.degree)


def _orthogonal(values: Array, degree: int) -> Polynomial:
    """Over the values, each column has mean 0 and mean square 1, and is unrelated to the others."""
    centre, scale = values.mean(), np.ptp(values) / 2
    triangle = np.linalg.qr(np.vander((values - centre) / scale, degree + 1, increasing=True), mode="r")
    return Polynomial(centre, scale, np.linalg.inv(triangle) * np.sign(np.diag(triangle)) * np.sqrt(len(values)))
