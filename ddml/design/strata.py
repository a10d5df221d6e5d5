"""Classes of animals that share all their parameters, and the cells in which parameters have values."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from ddml.arrays import Array
from ddml.data.factors import row_keys
from ddml.data.histories import Histories
from ddml.data.tallies import first_and_last

JUST_CAUGHT = "just_caught"


@dataclass(frozen=True)
class Cells:
    """Points at which a parameter has a value: a position in its times, a row of the histories, and a variant."""

    position: Array
    animal: Array
    variant: dict[str, Array] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.position)

    def take(self, rows: Array) -> "Cells":
        return Cells(self.position[rows], self.animal[rows], {name: own[rows] for name, own in self.variant.items()})


@dataclass(frozen=True)
class Strata:
    """A stratum is a class of animals in one *variant*: a condition that an animal passes in and out of.

    The strata run through all the classes for each variant in turn.
    """

    code: Array  # the class of each row of the histories
    example: Array  # one such row for each stratum
    entry: Array  # the first position in time at which each stratum has parameters
    n_classes: int
    sought: Array | None = None  # by (occasion, stratum), where the histories have dots
    variant: dict[str, Array] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.example)

    def live(self, n_positions: int) -> Array:
        return np.arange(n_positions)[:, None] >= self.entry

    def can_release(self, n_occasions: int) -> Array:
        """Where an animal of each class might be released, by (occasion, class)."""
        possible = self.live(n_occasions) if self.sought is None else self.live(n_occasions) & self.sought
        return possible[:, -self.n_classes :]

    def cells(self, position: Array, stratum: Array) -> Cells:
        return Cells(position, self.example[stratum], {name: own[stratum] for name, own in self.variant.items()})

    def with_trap_response(self) -> "Strata":
        """Animals that were missed at the start of an interval, and then those that were caught."""
        return replace(
            self,
            example=np.tile(self.example, 2),
            entry=np.concatenate([self.entry + 1, self.entry]),
            sought=None if self.sought is None else np.tile(self.sought, 2),
            variant={JUST_CAUGHT: np.repeat([0, 1], self.n_classes)},
        )


def stratify(data: Histories, columns: Sequence[str], by_cohort: bool, dots: Array | None = None) -> Strata:
    """`dots` marks, for each row of the histories, the occasions on which it was not sought."""
    code, example = data._partition(columns)
    first = first_and_last(data._caught)[0] if by_cohort else np.zeros(len(code), dtype=int)
    for key in [*([first] if by_cohort else []), *([] if dots is None else [row_keys(dots)])]:
        _, example, code = np.unique(code * (key.max() + 1) + key, return_index=True, return_inverse=True)
    return Strata(code, example, first[example], len(example), None if dots is None else ~dots[example].T)
