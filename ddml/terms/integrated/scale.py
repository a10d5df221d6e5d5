"""Density as the integrated model measures it: size, or its log, standardised by the real counts."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from ddml.arrays import Array

FORMS = ("linear", "log")


@dataclass(frozen=True)
class DensityScale:
    form: str
    centre: float
    spread: float

    @classmethod
    def of(cls, counts: Array, form: str) -> Self:
        values = np.log(_positive(counts)) if form == "log" else counts
        return cls(form, float(np.nanmean(values)), float(np.nanstd(values, ddof=1)) or 1.0)

    def density(self, sizes: Array) -> Array:
        return ((np.log(sizes) if self.form == "log" else sizes) - self.centre) / self.spread

    def of_counts(self, counts: Array) -> Array:
        return self.density(_positive(counts) if self.form == "log" else counts)

    def slope(self, sizes: Array) -> Array | float:
        return 1 / (self.spread * sizes if self.form == "log" else self.spread)

    def sizes(self, density: Array) -> Array:
        values = self.centre + self.spread * density
        return np.exp(values) if self.form == "log" else values

    @property
    def unit(self) -> str:
        """What a slope is per, once the spread is taken out."""
        return "log" if self.form == "log" else "animal"

    def __str__(self) -> str:
        return f"({'log N' if self.form == 'log' else 'N'} - {self.centre:.4g}) / {self.spread:.4g}"


def _positive(counts: Array) -> Array:
    """A Poisson count may be 0, which has no log."""
    return np.where(counts == 0, 0.5, counts)
