"""Where a model's parameters have values: its times, its classes of animals, and each parameter's cells."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import pandas as pd

from ddml.arrays import Array
from ddml.data.tallies import Tally
from ddml.data.views import Encounters
from ddml.design.block import Block
from ddml.design.parameter import Parameter
from ddml.design.specification import Specification
from ddml.design.strata import Strata, Variants


@dataclass(frozen=True, eq=False)
class Layout:
    """`histories` have an occasion for each time, and `observed` every occasion. `columns` tell the strata apart."""

    observed: Encounters
    histories: Encounters
    columns: Sequence[str]
    strata: Strata

    @property
    def times(self) -> Array:
        return self.histories.times

    @property
    def intervals(self) -> Array:
        return self.histories.intervals

    @property
    def n_strata(self) -> int:
        return self.strata.n_classes

    @cached_property
    def tally(self) -> Tally:
        """That of the histories from which the design was made."""
        return self.histories.tally(self.strata.code, self.n_strata)

    def classes(self, columns: Sequence[str]) -> Array:
        """The class of each stratum by these columns."""
        return self.histories.partition(columns)[0][self.strata.example[: self.n_strata]]

    def membership(self, columns: Sequence[str] | None = None) -> Array:
        """1 for each (stratum, class by these columns), which by default are the groups."""
        code = self.classes(self.histories.groups if columns is None else columns)
        return np.equal.outer(code, np.arange(code.max() + 1)) * 1.0

    def labels(self, times: Array | None = None, columns: Sequence[str] | None = None) -> pd.DataFrame:
        """The classes by these columns, or else the strata; with times, every class at each in turn."""
        classes = class_labels(self.histories, self.columns if columns is None else columns)
        return classes if times is None else at_times(classes, times)


def class_labels(data: Encounters, columns: Sequence[str]) -> pd.DataFrame:
    examples = data.partition(columns)[1]
    return pd.DataFrame({name: np.asarray(data.column(name)[examples]) for name in columns}, index=range(len(examples)))


def at_times(classes: pd.DataFrame, times: Array) -> pd.DataFrame:
    labels = classes.iloc[np.tile(np.arange(len(classes)), len(times))].rename(columns={"time": "time_"})
    return labels.reset_index(drop=True).assign(time=np.repeat(times, len(classes)))


def plain_block(spec: Specification, strata: Strata, layout: Layout) -> Block:
    return Block(spec, strata)


@dataclass(frozen=True)
class Slot:
    """A parameter as one model has it: what its formula may use, and how it is shown."""

    parameter: Parameter
    by_cohort: bool = False  # whether it describes marked animals alone, which have an age and a cohort
    hidden: tuple[str, ...] = ()  # which of mixture, just_caught, individual and density its formula may hold
    variants: Variants = field(default_factory=lambda: Variants({}))
    groups_only: str = ""  # if it describes animals never caught, the cure for a covariate of animals
    rows: Encounters | None = None  # what it varies over, if not animals
    block: Callable[[Specification, Strata, Layout], Block] = plain_block
    shown: bool | None = True  # in the model's title; with None, only if some of it is estimated
    in_histories: bool = True  # whether the chances of capture histories depend on it
    reported_as: str | None = None

    def is_shown(self, block: Block) -> bool:
        return bool(block.n_free) if self.shown is None else self.shown


def slots(*parameters: Parameter, **traits: object) -> dict[str, Slot]:
    """A slot with the same traits for each of these parameters."""
    return {parameter.name: Slot(parameter, **traits) for parameter in parameters}  # type: ignore[arg-type]
