"""One parameter's way from coordinates to a value in every (time, stratum) cell."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import pandas as pd

from ddml.arrays import Array
from ddml.data.factors import distinct_rows, row_keys
from ddml.design.formula import Coding
from ddml.design.labels import row_labels
from ddml.design.layout import Layout
from ddml.design.links import LINKS, Link, MultinomialLogit
from ddml.design.predictor import Columns, Matrices, Predictor, sole_groups
from ddml.design.specification import Specification
from ddml.design.strata import JUST_CAUGHT, Cells, Strata
from ddml.errors import ModelError

# Cells before a cohort's release hold no counts, and need only a harmless value.
_UNUSED = 0.5
# Above this many cells, it pays to treat a parameter that time does not change as one row of them.
_MANY_CELLS = 5000


class Block:
    """The distinct values of a parameter, called rows, and the row of each cell.

    Rows to estimate come first, then fixed ones. `revise` lets a model change the fixed values, which it
    is given by (time, stratum) with NaN where there are none. `used` marks the cells that the model needs.
    """

    def __init__(
        self,
        spec: Specification,
        strata: Strata,
        revise: Callable[[Array], Array] | None = None,
        used: Array | bool = True,
        density_unit: float = 1.0,
    ) -> None:
        self.spec, self.parameter = spec, spec.parameter
        self._strata, live, unused = strata, strata.live(len(spec.variables.occasions)) & used, _UNUSED
        if (variants := spec.variables.variants).levels:
            of_variants = np.broadcast_to(variants.used, (len(live), variants.size)).repeat(strata.n_classes, axis=1)
            live, unused = live & np.tile(of_variants, len(strata) // of_variants.shape[1]), 0.0
        if self.parameter.is_detection and strata.sought is not None:
            live, unused = live & strata.sought[spec.variables.occasions], 0.0
        shape = live.shape
        self._is_steady = live.size > _MANY_CELLS and revise is None and not spec.needs.time and bool(live.all())
        if self._is_steady:
            live = live[:1]
        self.classes, class_of_cell = _classes(spec, strata, live, every_cell=revise is not None)
        fixed = spec.fixed_values(self.classes)
        if revise is not None:
            fixed = revise(fixed.reshape(live.shape)).ravel()
        free, held = np.flatnonzero(np.isnan(fixed)), np.flatnonzero(~np.isnan(fixed))
        matrices, self.coding = self._evaluate(self.classes.take(free))

        keys = [matrices.keys()]
        if spec.link == "mlogit":
            # Equal predictors give equal chances only among equal competitors.
            content = np.unique(np.nan_to_num(fixed, nan=-1.0), return_inverse=True)[1] + len(fixed)
            content[free] = keys[0]
            sets = np.empty(len(fixed), dtype=int)
            members = self._by_set(np.where(live, class_of_cell, -1))
            of_sets = row_keys(np.sort(np.append(content, -1)[members], axis=0).T)
            sets[members[members >= 0]] = np.broadcast_to(of_sets, members.shape)[members >= 0]
            keys.append(sets[free])
        free_rows, first_free = distinct_rows(keys, len(free))
        labels = [spec.variables.column(name, self.classes.take(held)) for name in spec.names]
        held_rows, first_held = distinct_rows([fixed[held], *labels], len(held))
        self.n_free, self.n_rows = len(first_free), len(first_free) + len(first_held)
        self._row_of_class = np.empty(len(fixed), dtype=int)
        self._row_of_class[free], self._row_of_class[held] = free_rows, self.n_free + held_rows
        index = np.where(live, np.append(self._row_of_class, 0)[class_of_cell], self.n_rows)
        self.index = np.broadcast_to(index, shape) if self._is_steady else index
        self._constants = np.append(fixed[held][first_held], unused)

        self.link: Link = self._multinomial(sets[free][first_free]) if spec.link == "mlogit" else LINKS[spec.link]
        self.predictor = Predictor(matrices, first_free, self.parameter.name, self._unit(), density_unit)
        if variants.levels:
            # Combinations that cannot occur, such as a move to the same state, are no fault of the formula.
            empty = {
                f"{self.parameter.name}.{name}"
                for name, column in zip(matrices.fixed.names, matrices.fixed.matrix.T, strict=True)
                if not column.any()
            }
            self.predictor.dropped = [name for name in self.predictor.dropped if name not in empty]
        self.names, self.basis = self.predictor.names, self.predictor.basis

        by_row = np.argsort(index, axis=None, kind="stable")
        starts = np.searchsorted(index.ravel()[by_row], np.arange(self.n_rows + 1))
        self._free_cells, self._free_starts = by_row[: starts[self.n_free]], starts[: self.n_free]
        # As with ~time, where each cell is a row of its own and needs no lookup.
        self._is_direct = self.n_free == self.index.size and np.array_equal(index.ravel(), np.arange(index.size))
        self.order = np.argsort(by_row[starts[:-1]])  # the rows by their first time

    @property
    def may_leave_range(self) -> bool:
        """Whether the link lets an estimate leave the parameter's range."""
        may_stray = self.link.lowest < 0 or (self.parameter.is_chance and self.link.highest > 1)
        return self.n_free > 0 and may_stray and not self.parameter.is_signed

    def fixed_rows(self) -> Array:
        """NaN for each row that is estimated."""
        return np.append(np.full(self.n_free, np.nan), self._constants[:-1])

    def fixed_cells(self) -> Array:
        return np.append(self.fixed_rows(), 0.0 if self._constants[-1] == 0 else np.nan)[self.index]

    def labels(self) -> pd.DataFrame:
        return row_labels(self.spec, self.classes, self._row_of_class).iloc[self.order].reset_index(drop=True)

    def layout(self, *, reported: bool = True) -> Layout:
        """Rows are numbered as they are reported, or else as they are stored."""
        rank = np.append(np.argsort(self.order) if reported else np.arange(self.n_rows), -1)
        return Layout(rank[self.index].reshape(len(self.index), -1, self._strata.n_classes), self._strata.code)

    def sets(self) -> Array:
        """The reported row of each competitor in each set, or -1."""
        return self._by_set(self.layout().rows.reshape(self.index.shape))

    def cells(self, rows: Array) -> Array:
        """The value of each cell, from those of the rows. The result may be read-only."""
        if self._is_steady:
            return np.broadcast_to(rows[:, self.index[:1]], (len(rows), *self.index.shape))
        return self.to_cells(rows[:, : self.n_free]) if self._is_direct else rows[:, self.index]

    def rows(self, coordinates: Array) -> Array:
        """The value of each row, for a batch of coordinates."""
        rows = np.empty((len(coordinates), self.n_rows + 1), dtype=coordinates.dtype, order="F")
        if self.n_free:
            rows[:, : self.n_free] = self.link.values(self.predictor.values(coordinates))
        rows[:, self.n_free :] = self._constants
        return rows

    def pull_back(self, coordinates: Array, rows: Array, gradient: Array) -> Array:
        """A gradient in the cells, as one in the coordinates."""
        if not self.names:
            return np.zeros_like(coordinates)
        return self.predictor.pull_back(coordinates, self._by_predictor(coordinates, rows, gradient), {})

    def to_cells(self, free_rows: Array) -> Array:
        """A value for each row that is estimated, spread over the cells. Other cells get 0."""
        if self._is_direct:
            return free_rows.reshape(len(free_rows), *self.index.shape)
        padded = np.zeros((len(free_rows), self.n_rows + 1), dtype=free_rows.dtype, order="F")
        padded[:, : self.n_free] = free_rows
        return padded[:, self.index]

    def to_rows(self, cells: Array) -> Array:
        """The sum over the cells of each row that is estimated."""
        if self._is_steady:
            cells = cells.sum(axis=1)
        free = cells.reshape(len(cells), -1)
        if not self._is_direct:
            free = free[:, self._free_cells]
        if free.shape[1] == self.n_free:
            return free
        return free.sum(axis=1, keepdims=True) if self.n_free == 1 else np.add.reduceat(free, self._free_starts, axis=1)

    def groups(self, of_cells: Array) -> Array:
        """For each coordinate, the one group whose cells it moves, or else -1."""
        of_rows = sole_groups(self.index, np.broadcast_to(of_cells, self.index.shape), self.n_rows + 1)
        return self.predictor.groups(of_rows[: self.n_free])

    def retreat(self, coordinates: Array, rows: Array, gradient: Array) -> Array:
        """The coordinates of one point, with any row that is stuck at a limit brought back from it.

        Far out on a link's scale the gradient vanishes, even if the likelihood rises toward the inside.
        """
        if not self.names or self.link.lowest < 0 or self.spec.link == "sin":
            return coordinates
        values, predictors = rows[0, : self.n_free], self.predictor.values(coordinates)
        at_top = values > self.link.highest - 1e-7
        gap = np.where(at_top, 1 - values, values)
        inward = self._by_predictor(coordinates, rows, gradient)[0] * np.where(at_top, -1, 1)
        stuck = (gap < 1e-7) & (inward > 1e-3 * gap)
        if not stuck.any():
            return coordinates
        pulled = np.where(at_top, 1.0, -3.0) * self.predictor.unit
        return self.predictor.coordinates_near(np.where(stuck, pulled, predictors[0]))[None]

    def coordinates_near(self, target: Array | float) -> Array:
        """The coordinates that come closest to a value for each cell."""
        if not self.names:
            return np.empty(0)
        totals, sizes = self.to_rows(np.stack(np.broadcast_arrays(target, np.ones(self.index.shape))))
        values = totals / sizes
        if not self.parameter.is_chance:
            values = np.minimum(values, 0.95 * self.link.highest)
        return self.predictor.coordinates_near(self.link.predictors(values))

    def _by_predictor(self, coordinates: Array, rows: Array, gradient: Array) -> Array:
        values = rows[:, : self.n_free]
        predictors = self.predictor.values(coordinates) if self.link.needs_predictors else values
        return self.link.pull_back(predictors, values, self.to_rows(gradient))

    def _evaluate(self, cells: Cells) -> tuple[Matrices, Coding | None]:
        if not len(cells):
            return Matrices(Columns(np.empty((0, 0)), [], []), np.empty(0)), None
        matrices, coding = self.spec.formula.evaluate(lambda name: self.spec.complete_column(name, cells), len(cells))
        occasions = self.spec.variables.occasions[cells.position]
        return replace(matrices, measured={given.column: occasions for given in self.spec.measured.values()}), coding

    def _by_set(self, cells: Array) -> Array:
        """The cells by (competitor, set of competitors)."""
        if not self.parameter.is_move:
            return cells
        n_states = len(list(self.spec.variables.variants.levels.values())[-1])
        return cells.reshape(-1, n_states, self._strata.n_classes).swapaxes(0, 1).reshape(n_states, -1)

    def _multinomial(self, sets: Array) -> MultinomialLogit:
        index, budgets = self._by_set(self.index), 1 - np.nansum(self._by_set(self.fixed_cells()), axis=0)
        if np.any(budgets < -1e-12) or np.any((budgets <= 0) & (index < self.n_free).any(axis=0)):
            name = self.parameter.name
            raise ModelError(
                f"fixed[{name!r}]: the values of {name} must sum to less than 1, unless all are fixed. Lower them, or "
                "fix the others at 0."
            )
        repeats, budget = np.zeros(self.n_rows + 1), np.zeros(self.n_rows + 1)
        for row in index:
            repeats[row], budget[row] = (index == row).sum(axis=0), budgets
        return MultinomialLogit(sets, repeats[: self.n_free], budget[: self.n_free])

    def _unit(self) -> float:
        """The step in the predictor that moves a middling value by about 1 on its logit or log scale.

        It is measured over a typical interval, so that fits do not depend on the unit of time.
        """
        parameter, span = self.parameter, float(self.spec.variables.data.intervals.mean())
        if self.spec.link == "mlogit" or not self.n_free:
            return 1.0
        typical = 0.5 if parameter.is_chance or self.link.highest == 1 or parameter.per_time == "adds" else 1.0
        ends = typical * np.exp([0.0, 0.005 if parameter.is_chance else 0.01])
        if parameter.per_time == "compounds":
            ends = ends ** (1 / span)
        elif parameter.per_time == "adds":
            ends = ends / max(span, self.link.highest == 1)
        with np.errstate(all="ignore"):
            unit = float(np.diff(self.link.predictors(ends))[0] / 0.01)
        return unit if 0 < unit < np.inf else 1.0


def _classes(spec: Specification, strata: Strata, live: Array, every_cell: bool) -> tuple[Cells, Array]:
    """One cell for each class of cells that the options cannot tell apart, and the class of each cell."""
    data, needs = spec.variables.data, spec.needs
    keys = [data.column(name)[strata.example] for name in needs.columns]
    if needs.cohort:
        keys.append(strata.entry - 1 + strata.variant.get(JUST_CAUGHT, 1))
    keys += [strata.variant[name] for name in needs.variants]
    if needs.trap:
        keys.append(strata.variant[JUST_CAUGHT])
    kind = np.arange(len(strata)) if every_cell else distinct_rows(keys, len(strata))[0]
    position, stratum = np.nonzero(live)
    codes, first = distinct_rows([position * (needs.time or every_cell) * len(strata) + kind[stratum]], len(stratum))
    class_of_cell = np.zeros(live.shape, dtype=int)
    class_of_cell[live] = codes
    return strata.cells(position[first], stratum[first]), class_of_cell
