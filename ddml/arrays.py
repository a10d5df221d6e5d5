"""Type aliases for arrays."""

from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

# Real or complex: the same code serves values and complex-step derivatives.
Array: TypeAlias = NDArray[Any]
Seed: TypeAlias = int | np.random.Generator | np.random.SeedSequence | None


def side_by_side(batches: Sequence[Array]) -> Array:
    """Arrays by (batch, column) as one. The batch stays last in memory, where the kernels are fastest."""
    return np.concatenate([batch.T for batch in batches]).T
