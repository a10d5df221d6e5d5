"""The fates of one study, real or simulated."""

from __future__ import annotations

import hashlib
from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from ddml.arrays import Array
from ddml.core.layout import Layout
from ddml.data.factors import distinct_rows, row_keys
from ddml.data.live_dead import DEAD, Pairs
from ddml.data.matrix import history_texts
from ddml.data.nests import Checks
from ddml.data.reading.fate_tables import NEST_COLUMNS
from ddml.data.views import FateTables
from ddml.design.design import Design
from ddml.design.strata import stratify


@dataclass(frozen=True, eq=False)
class Fates(ABC):
    """Each row has the covariates of its `source` in the real data, and the `stratum` whose rates it follows."""

    layout: Layout
    tables: FateTables
    fates: Any
    freq: Array
    source: Array
    stratum: Array
    n_strata: int

    @classmethod
    def observed(cls, tables: FateTables, layout: Layout) -> Self:
        freq = tables.scaffold.freq
        return cls(layout, tables, tables.fates, freq, np.arange(len(freq)), layout.strata.code, layout.n_strata)

    def drawn(self, fates: Pairs | Checks, freq: Array, row: Array) -> Self:
        """Other animals, each with the covariates of one of these rows."""
        keys = row_keys(np.column_stack(fates).astype(np.int16 if isinstance(fates, Checks) else np.uint8))
        kind, first = distinct_rows([row, keys, freq < 0], len(row))
        fates, freq = type(fates)(*(part[first] for part in fates)), np.bincount(kind, freq).astype(np.int64)
        return replace(self, fates=fates, freq=freq, source=self.source[row[first]], stratum=self.stratum[row[first]])

    def apart(self) -> Self:
        """One animal of each row, in a stratum of its own."""
        return replace(self, freq=np.sign(self.freq), stratum=np.arange(len(self.freq)), n_strata=len(self.freq))

    @cached_property
    def fingerprint(self) -> str:
        rows = np.column_stack([*self.fates, self.freq < 0]).astype(np.int16)
        _, first, kind = np.unique(row_keys(rows), return_index=True, return_inverse=True)
        return hashlib.sha256(rows[first].tobytes() + np.bincount(kind, np.abs(self.freq)).tobytes()).hexdigest()

    @cached_property
    def multinomials(self) -> Array:
        """A code for each row. Rows with one code have the same group, rates and start."""
        data = self.layout.histories
        return stratify(data, [*data.groups, *self.layout.columns], True, data.dots(after_first=True)).code[self.source]

    def as_histories(self, design: Design) -> Any:
        """As users get them."""
        return self.tables.with_frame(self.tables.frame.iloc[self.source].assign(**self._columns(), freq=self.freq))

    @property
    @abstractmethod
    def nobs(self) -> int: ...

    @property
    @abstractmethod
    def facts(self) -> dict[str, int]: ...

    @abstractmethod
    def exposure(self) -> tuple[Array, Array]:
        """By (row, interval): those that are known to be survived, and those in one of which the row died."""

    @abstractmethod
    def _columns(self) -> dict[str, Array]: ...


class LiveDeadFates(Fates):
    fates: Pairs

    @property
    def nobs(self) -> int:
        """The releases, which for known fates are the intervals that were watched."""
        return int(np.abs(self.freq) @ self.fates.alive.sum(axis=1) + self.freq[self.freq < 0].sum())

    @property
    def facts(self) -> dict[str, int]:
        return {"Animals": int(np.abs(self.freq).sum()), "Occasions": len(self.layout.intervals)}

    def exposure(self) -> tuple[Array, Array]:
        return self.fates.alive & (self.fates.after != DEAD), self.fates.after == DEAD

    def _columns(self) -> dict[str, Array]:
        symbols = self.fates.symbols()
        if (dots := self.layout.histories.dots()) is not None:
            symbols[:, ::2][dots[self.source, :-1] & ~self.fates.alive] = ord(".")
        return {"ch": history_texts(symbols)}


class NestFates(Fates):
    fates: Checks

    @property
    def nobs(self) -> int:
        """The days known to be survived, and one for each failure (Rotella, Dinsmore and Shaffer 2004)."""
        return int(self.freq @ (self.fates.present - self.fates.found + self.fates.failed))

    @property
    def facts(self) -> dict[str, int]:
        return {"Nests": int(self.freq.sum()), "Days": len(self.layout.intervals)}

    def exposure(self) -> tuple[Array, Array]:
        found, present, checked, failed = (column[:, None] for column in self.fates)
        days = np.arange(len(self.layout.intervals))
        return (found <= days) & (days < present), failed & (present <= days) & (days < checked)

    def _columns(self) -> dict[str, Array]:
        days = (self.layout.times[position] for position in self.fates[:3])
        return dict(zip(NEST_COLUMNS, [*days, self.fates.failed * 1], strict=True))
