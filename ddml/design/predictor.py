"""A parameter's linear predictor: fixed effects, slopes on density, and random effects."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from itertools import accumulate, pairwise
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import block_diag

from ddml.arrays import Array
from ddml.data.factors import row_keys
from ddml.design.basis import orthogonal_basis
from ddml.errors import ModelError

# A step of 1 in a coordinate should be large, but not absurd.
_SD_SCALE, _SLOPE_SCALE = 0.3, 0.5
TYPICAL_SD = 0.7


class Columns(NamedTuple):
    """A design matrix, with the name and the term of each column."""

    matrix: Array
    names: list[str]
    terms: list[str]


@dataclass(frozen=True)
class Matrices:
    """A formula's values on some rows.

    `slopes` holds, for each density term, the columns that multiply it. `levels` holds, for each random
    effect, the level of each row, and `measured`, for each column that is an estimate, its occasion.
    """

    fixed: Columns
    offset: Array
    slopes: dict[str, Columns] = field(default_factory=dict)
    levels: dict[str, Array] = field(default_factory=dict)
    measured: dict[str, Array] = field(default_factory=dict)

    def keys(self) -> Array:
        """Rows with equal keys have equal predictors."""
        slopes = [columns.matrix for columns in self.slopes.values()]
        codes = [*self.levels.values(), *self.measured.values()]
        return row_keys(np.column_stack([self.fixed.matrix, self.offset, *slopes, *codes]) + 0.0)


class Predictor:
    """Its coordinates are the fixed effects, the slopes, the standard deviations, and then the latent values.

    A random effect is its standard deviation times a standard normal, so a deviation of 0 is no special case.
    For each covariate that is an estimate, the design appends its correction at every occasion.
    """

    def __init__(self, matrices: Matrices, rows: Array, prefix: str, unit: float, density_unit: float) -> None:
        self.basis, self.offset, self.unit = orthogonal_basis(matrices.fixed.matrix[rows]), matrices.offset[rows], unit
        self._bases = bases = {term: orthogonal_basis(slopes.matrix[rows]) for term, slopes in matrices.slopes.items()}
        self._columns = self.basis.columns * unit
        self._has_offset = bool(self.offset.any())
        self._is_saturated = self._columns.shape[0] == self._columns.shape[1]
        self._scales = {term: _SLOPE_SCALE / density_unit ** (1 + ("^2" in term)) for term in bases}
        self.slope_columns = {term: basis.columns * unit * self._scales[term] for term, basis in bases.items()}
        self._levels = [levels[rows] for levels in matrices.levels.values()]
        self._members = [_members(levels) for levels in self._levels]
        self.random_terms = list(matrices.levels)
        # As with (1|time), where each row is a level of its own and needs no lookup.
        self._is_direct = [np.array_equal(levels, np.arange(len(levels))) for levels in self._levels]

        named = [(matrices.fixed, self.basis), *((matrices.slopes[term], bases[term]) for term in bases)]
        self.names = [f"{prefix}.{part.names[column]}" for part, basis in named for column in basis.kept]
        self.terms = [f"{prefix}.{part.terms[column]}" for part, basis in named for column in basis.kept]
        self.dropped = [
            full for part, _ in named for name in part.names if (full := f"{prefix}.{name}") not in self.names
        ]
        self.names += [f"{prefix}.sd({term})" for term in self.random_terms]
        scales = [basis.to_coefficients * self._scales[term] for term, basis in bases.items()]
        parts = [self.basis.to_coefficients, *scales, _SD_SCALE * np.eye(len(self._levels))]
        self.to_coefficients = (
            unit * block_diag(*(part for part in parts if part.size)).reshape(len(self.names), -1)
            if self.names
            else np.empty((0, 0))
        )

        sizes = [len(basis.kept) for _, basis in named] + [len(self._levels)] + [m.shape[0] for m in self._members]
        spans = [slice(*span) for span in pairwise(accumulate(sizes, initial=0))]
        self.size, self.fixed_span, self.sd_span = sum(sizes), spans[0], spans[len(named)]
        self.slope_spans = dict(zip(bases, spans[1 : len(named)], strict=True))
        self.latent_spans = spans[len(named) + 1 :]
        self._measured = []
        for column, occasions in matrices.measured.items():
            if f"{prefix}.{column}" in self.dropped:
                raise ModelError(f"{prefix}: other terms already determine {column}. Use (1|time) in place of time.")
            self._measured.append((self.to_coefficients[self.names.index(f"{prefix}.{column}")], occasions[rows]))

    def values(self, coordinates: Array) -> Array:
        """Each row's predictor, without its density terms."""
        values = self._times_columns(coordinates[:, self.fixed_span])
        if self._has_offset:
            values += self.offset
        for term, (span, levels) in enumerate(zip(self.latent_spans, self._levels, strict=True)):
            latent = coordinates[:, span]
            values += self._sd(coordinates, term) * (latent if self._is_direct[term] else latent[:, levels])
        for slope, _, columns in self._corrected(coordinates):
            values += slope * coordinates[:, columns]
        return values

    def slopes(self, coordinates: Array) -> dict[str, Array]:
        """Each row's slope on each density term."""
        return {term: _times(self.slope_columns[term], coordinates[:, span]) for term, span in self.slope_spans.items()}

    def extended(self, matrices: Matrices, densities: dict[str, Array]) -> tuple[Callable[[Array], Array], Array]:
        """The predictor on other rows, at given densities, and whether the fitted rows determine each."""
        columns, estimable = self.basis.extended(matrices.fixed.matrix)
        parts = [columns]
        for term, basis in self._bases.items():
            columns, determined = basis.extended(matrices.slopes[term].matrix)
            parts.append(columns * self._scales[term] * densities[term][:, None])
            estimable &= determined
        linear = self.unit * np.column_stack(parts)

        def values(coordinates: Array) -> Array:
            total = coordinates[:, : self.sd_span.start] @ linear.T + matrices.offset
            for name, levels in matrices.levels.items():
                term = self.random_terms.index(name)
                total += self._sd(coordinates, term) * coordinates[:, self.latent_spans[term]][:, levels]
            return total

        return values, estimable

    def pull_back(self, coordinates: Array, d_values: Array, d_slopes: dict[str, Array]) -> Array:
        gradient = np.zeros(coordinates.shape, dtype=np.result_type(coordinates, d_values), order="F")
        gradient[:, self.fixed_span] = self._times_columns(d_values, transposed=True)
        for name, span in self.slope_spans.items():
            gradient[:, span] = _times(self.slope_columns[name].T, d_slopes[name])
        for term, (span, members) in enumerate(zip(self.latent_spans, self._members, strict=True)):
            by_level = d_values if self._is_direct[term] else (members @ d_values.T).T
            np.multiply(self._sd(coordinates, term), by_level, out=gradient[:, span])
            gradient[:, self.sd_span.start + term] = (
                self.unit * _SD_SCALE * np.einsum("ij,ij->i", by_level, coordinates[:, span])
            )
        for slope, weights, columns in self._corrected(coordinates):
            gradient[:, : len(weights)] += (d_values * coordinates[:, columns]).sum(axis=1, keepdims=True) * weights
            np.add.at(gradient.T, columns, (slope * d_values).T)
        return gradient

    def coordinates_near(self, targets: Array) -> Array:
        """The fixed effects that come closest to a predictor for each row, with no slopes or latent values."""
        coordinates = np.zeros(self.size)
        coordinates[self.fixed_span] = self.basis.coordinates(targets - self.offset) / self.unit
        coordinates[self.sd_span] = TYPICAL_SD
        return coordinates

    def jitter(self, rng: np.random.Generator) -> Array:
        """A random step whose fixed effects move no row by more than one unit."""
        step = rng.standard_normal(self.size)
        spread = np.abs(self.basis.columns @ step[self.fixed_span]).max(initial=0.0)
        step[self.fixed_span] /= spread or 1.0
        step[self.fixed_span.stop : self.sd_span.stop] *= 0.1
        return step

    def groups(self, of_rows: Array) -> Array:
        """For each coordinate, the one group whose rows it moves, or else -1."""
        groups = np.full(self.size, -1)
        spans = [self.fixed_span, *self.slope_spans.values()]
        for span, columns in zip(spans, [self._columns, *self.slope_columns.values()], strict=True):
            row, column = np.nonzero(np.abs(columns) > 1e-13 * np.abs(columns).max(initial=0.0))
            groups[span] = sole_groups(column, of_rows[row], columns.shape[1])
        for span, levels in zip(self.latent_spans, self._levels, strict=True):
            groups[span] = sole_groups(levels, of_rows, span.stop - span.start)
        return groups

    def _times_columns(self, batch: Array, *, transposed: bool = False) -> Array:
        if self._is_saturated:
            return batch * self.unit
        return _times(self._columns.T if transposed else self._columns, batch)

    def _corrected(self, coordinates: Array) -> Iterator[tuple[Array, Array, Array]]:
        """For each estimated covariate: its coefficient, the weights that make it, and each row's correction."""
        for number, (weights, occasions) in enumerate(self._measured):
            start = self.size + number * (coordinates.shape[1] - self.size) // len(self._measured)
            yield coordinates[:, : len(weights)] @ weights[:, None], weights, start + occasions

    def _sd(self, coordinates: Array, term: int) -> Array:
        return self.unit * _SD_SCALE * coordinates[:, self.sd_span.start + term, None]


def sole_groups(members: Array, groups: Array, size: int) -> Array:
    """For each of `size` things, the group that all its members have, or else -1."""
    lowest, highest = np.full(size, np.iinfo(np.int64).max), np.full(size, -1)
    np.minimum.at(lowest, members.ravel(), groups.ravel())
    np.maximum.at(highest, members.ravel(), groups.ravel())
    return np.where(lowest == highest, highest, -1)


def _members(levels: Array) -> sparse.csr_array:
    """1 for each (level, row) that go together."""
    return sparse.csr_array((np.ones(len(levels)), (levels, np.arange(len(levels)))))


def _times(matrix: Array, batch: Array) -> Array:
    """A matrix times each member of a batch. The batch ends up last in memory, where the kernels are fastest."""
    return (matrix * batch.T if matrix.shape[1] == 1 else matrix @ batch.T).T
