"""Whether the counts pull survival away from what the recaptures alone say."""

from typing import NamedTuple

import numpy as np

from ddml.arrays import Array
from ddml.design.design import Reals
from ddml.inference.optimisers import optimised
from ddml.likelihoods.integrated import Recaptures, marray_likelihood

RATES = ("phi_juvenile", "phi_adult", "p")


class Conflict(NamedTuple):
    """`statistic` is at most chi-square on 3 df if the data agree. `alone` holds the mean rates of the recaptures."""

    statistic: float
    alone: dict[str, float]


def conflict(recaptures: Recaptures, reals: Reals, is_free: dict[str, Array]) -> Conflict:
    """How much better the m-arrays fit once the logits of each rate may shift together."""

    def shifted(shifts: Array) -> Reals:
        odds = {name: np.exp(shift * is_free[name]) for name, shift in zip(RATES, shifts, strict=True)}
        return {name: reals[name] * ratio / (1 + reals[name] * (ratio - 1)) for name, ratio in odds.items()}

    def likelihood(shifts: Array) -> tuple[float, Array]:
        rates = shifted(shifts)
        llf, gradient = marray_likelihood(recaptures, *rates.values())
        slopes = [(gradient[name] * rate * (1 - rate) * is_free[name]).sum() for name, rate in rates.items()]
        return float(llf[0]), np.array(slopes)

    start = np.zeros(len(RATES))
    with np.errstate(all="ignore"):
        best = optimised(likelihood, start, "bfgs", 30, 1e-4)[0]
        gain = likelihood(best)[0] - likelihood(start)[0]
    return Conflict(2 * gain, {name: float(rate.mean()) for name, rate in shifted(best).items()})
