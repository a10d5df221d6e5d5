"""The unmarked animals of each hidden class, where those that enter are as many as the first captures need.

Arrays are by (time, batch, class, stratum).
"""

from collections.abc import Callable

import numpy as np

from ddml.arrays import Array

# The width of the smooth floor that keeps the share of newcomers among first captures above 0.
_SOFTNESS = 0.02


def unmarked_by_class(
    groups: Array, if_all_new: Array, claims: Array, steps: Array
) -> tuple[Array, Callable[[Array], list[Array]]]:
    """The animals present and those of them that just entered, stacked; and the way back for a gradient in them.

    `if_all_new` would enter if none were left from before. Each one that is left `claims` a part of the first captures
    of its group. `steps[i][j]` carries an animal from being present (0) or away (1) to being so at the next time.
    """
    present, away, entered, slope = np.zeros((4, *claims.shape), np.result_type(if_all_new, claims, steps))
    for t in range(len(claims)):
        new = 1 - (present[t] * claims[t]).sum(axis=1, keepdims=True) @ groups @ groups.T
        root = np.sqrt(new**2 + _SOFTNESS**2)
        entered[t], slope[t] = (new + root) / 2, (1 + new / root) / 2
        present[t] += entered[t] * if_all_new[t]
        if t < len(claims) - 1:
            present[t + 1], away[t + 1] = steps[0, :, t] * present[t] + steps[1, :, t] * away[t]

    def backward(gradient: Array) -> list[Array]:
        d_all_new, d_claims, d_steps = (
            np.zeros_like(present),
            np.zeros_like(present),
            np.zeros_like(steps, present.dtype),
        )
        onward = np.zeros((2, *present[0].shape), present.dtype)
        for t in reversed(range(len(claims))):
            if t < len(claims) - 1:
                d_steps[:, :, t] = np.stack([present[t], away[t]])[:, None] * onward
                onward = (steps[:, :, t] * onward).sum(axis=1)
            onward[0] += gradient[0, t]
            d_entered = onward[0] + gradient[1, t]
            d_claimed = -(d_entered * if_all_new[t] * slope[t]).sum(axis=1, keepdims=True) @ groups @ groups.T
            d_all_new[t], d_claims[t] = d_entered * entered[t], d_claimed * (present[t] - entered[t] * if_all_new[t])
            onward[0] += d_claimed * claims[t]
        return [d_all_new, d_claims, d_steps]

    return np.stack([present, entered * if_all_new]), backward
