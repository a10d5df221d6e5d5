"""The ends of profile-likelihood intervals."""

from collections.abc import Callable

import numpy as np

_MOST_DOUBLINGS, _MOST_STEPS = 8, 20


def profile_end(
    drop: Callable[[float], float], centre: float, reach: float, z: float, lowest: float = -np.inf
) -> float:
    """The value beyond `centre` at which the log-likelihood has dropped by z^2 / 2.

    `reach` is a signed guess at its distance. The result is NaN if `drop` is, and infinite if it stays small.
    """

    def excess(value: float) -> float:
        # The root of the drop is nearly linear, so secant steps need few refits.
        return float(np.sqrt(2 * np.maximum(drop(value), 0.0)) - z)

    near, near_excess = centre, -z
    for doubling in range(_MOST_DOUBLINGS):
        far = max(centre + reach * 2**doubling, lowest)
        far_excess = excess(far)
        if not far_excess < 0:
            break
        if far == lowest:
            return lowest
        near, near_excess = far, far_excess
    else:
        return float(np.copysign(np.inf, reach))
    for _ in range(_MOST_STEPS):
        if np.isnan(far_excess):
            return np.nan
        value = near + (far - near) * near_excess / (near_excess - far_excess)
        found = excess(value)
        if abs(found) < 2e-3:
            return value
        if found < 0:
            near, near_excess = value, found
        else:
            far, far_excess = value, found
    return value
