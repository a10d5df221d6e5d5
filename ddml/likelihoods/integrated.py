"""The parts of the integrated population model of Abadi et al. (2012). Arrays are by (batch, year, 1)."""

from typing import NamedTuple

import numpy as np
from scipy.special import gammaln, xlogy

from ddml.arrays import Array
from ddml.likelihoods.recapture import never_seen_again
from ddml.likelihoods.terms import Evaluation, log_term, run_forward


class Recaptures(NamedTuple):
    """What is sufficient of two m-arrays, by interval."""

    young_survived: Array
    young_vanished: Array
    survived: Array
    vanished: Array
    caught: Array
    missed: Array

    @classmethod
    def of(cls, juveniles: Array, adults: Array) -> "Recaptures":
        """The last column of each m-array holds those never seen again."""
        cells = juveniles[:, :-1] + adults[:, :-1]
        caught, young = cells.sum(axis=0), juveniles[:, :-1].sum(axis=1)
        missed = np.cumsum(cells.sum(axis=1) - caught)
        return cls(
            *(
                counts[:, None]
                for counts in (young, juveniles[:, -1], caught + missed - young, adults[:, -1], caught, missed)
            )
        )


def marray_likelihood(counts: Recaptures, young: Array, phi: Array, p: Array) -> Evaluation:
    """Without multinomial constants. An animal is an adult after its first interval."""
    miss, chi = 1 - p, never_seen_again(phi, p)
    seen_again = 1 - miss * chi[:, 1:]
    terms = [
        log_term(count, chance, 0.0)
        for count, chance in zip(counts, (young, 1 - young * seen_again, phi, chi[:, :-1], p, miss), strict=True)
    ]
    d_young, d_young_chi, d_phi, d_chi, d_p, d_miss = (gradient for _, gradient in terms)
    from_young = d_young_chi * young
    d_chi = run_forward(d_chi[:, 0], (phi * miss)[:, :-1], d_chi[:, 1:] + (from_young * miss)[:, :-1])
    gradient = {
        "phi_juvenile": d_young - d_young_chi * seen_again,
        "phi_adult": d_phi - d_chi * seen_again,
        "p": d_p - d_miss - (d_chi * phi + from_young) * chi[:, 1:],
    }
    return sum(llf for llf, _ in terms), gradient  # type: ignore[return-value]


def poisson_likelihood(counts: Array, exposure: Array, rate: Array) -> tuple[Array, Array]:
    llf, gradient = log_term(counts, rate, 0.0)
    constant = np.sum(xlogy(counts, exposure) - gammaln(counts + 1), axis=(-2, -1))
    if counts.ndim == 4:
        # The studies of a stack differ in their counts alone.
        constant, exposure = constant.repeat(len(rate) // len(counts)), exposure[0, 0]
    return llf - (exposure * rate.real).sum(axis=(1, 2)) + constant, gradient - exposure


def process_likelihood(sizes: Array, gain: Array, phi: Array) -> tuple[Array, Array, Array, Array]:
    """Each size is normal, with the mean and variance of Poisson recruits and binomial survivors.

    The gradients are in the sizes, the recruits per animal, and survival.
    """
    before, spread = sizes[:, :-1], gain + phi * (1 - phi)
    variance, residual = before * spread, sizes[:, 1:] - before * (gain + phi)
    pull = residual / variance
    d_variance = (pull * pull - 1 / variance) / 2
    llf = -(np.log(2 * np.pi * variance.real) + (pull * residual).real).sum(axis=(1, 2)) / 2
    d_sizes = np.zeros_like(sizes)
    d_sizes[:, :-1] = pull * (gain + phi) + d_variance * spread
    d_sizes[:, 1:] -= pull
    return llf, d_sizes, before * (pull + d_variance), before * (pull + d_variance * (1 - 2 * phi))
