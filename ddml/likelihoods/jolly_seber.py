"""The closed-form estimates of Jolly (1965) and Seber (1965), and their sampling errors.

Each error is a row of weights on independent parts, six for each occasion. Products of rows give the
variances of Pollock et al. (1990), and every covariance with them. Errors are measured from the true
numbers of animals, and from the chances of survival and capture.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from ddml.arrays import Array

_PARTS = ("return", "marked_share", "correction", "capture", "marked_survival", "unmarked_survival")


class Series(NamedTuple):
    values: Array
    cov_root: Array
    # Program JOLLY keeps a binomial variance that turns negative when survival is estimated above 1.
    deficit: Array | float = 0.0


def jolly_seber(counts: Mapping[str, Array], intervals: Array, corrected: bool, resighting: bool) -> dict[str, Series]:
    """Every series, by occasion or by interval, with NaN where it cannot be estimated.

    With `resighting`, the animals not released were only counted, and stay (Nichols and Hines 2002, section 2.3.4).
    """
    with np.errstate(all="ignore"):
        series = _by_interval(counts, corrected, resighting)
        for name in ("phi", "lam", "gamma", "realised"):
            series[name] = _per_unit(series[name], intervals)
        lam, realised = series["lam"], series.pop("realised")
        return series | {"f": Series(lam.values - realised.values, lam.cov_root - realised.cov_root)}


def _by_interval(counts: Mapping[str, Array], corrected: bool, resighting: bool) -> dict[str, Series]:
    n, m, R, r, z = (counts[letter].astype(float) for letter in "nmRrz")
    one, counted = float(corrected), (n - R) * resighting
    M = np.where(R > 0, m + (R + one) * z / (r + one), np.nan)
    M[0], M[-1] = 0.0, np.nan
    N = (n + one) * M / (m + one)
    N[0] = np.nan
    p = m / M
    marked, present = M - m + R, N - n + R + counted  # just after each occasion
    phi = M[1:] / marked[:-1]
    B = N[1:] - phi * present[:-1]

    rho = 1 / r - 1 / R
    uncaught, unmarked = np.maximum(N - n, 0.0), np.maximum(N - M, 0.0)
    sd_M = np.sqrt((M - m) * marked * rho)
    sd_M[0] = 0.0
    d_M = _on("return", sd_M)
    # Bias correction breaks N (M - m) = M (N - n). The excess gets a part of its own, so that both the
    # variance of N and its covariances with phi keep their textbook forms.
    shared = np.where(uncaught > 0, uncaught * np.sqrt(marked * rho / (M - m)), 0.0)
    excess = np.maximum(N * uncaught * marked * rho / M - shared**2, 0.0)
    d_share = _on("marked_share", np.sqrt(uncaught * unmarked / m))
    d_N = _on("return", shared) + _on("correction", np.sqrt(excess)) + d_share
    binomial = p * (1 - p) / N
    d_p = -(p / M)[:, None] * d_M + _on("capture", np.sqrt(binomial))
    d_p -= _on("marked_share", np.sqrt(binomial * unmarked / M))

    d_next, d_released = (d_M / M[:, None])[1:], (d_M / marked[:, None])[:-1]
    survival = np.append(phi * (1 - phi), 0.0) / marked
    d_phi = phi[:, None] * (d_next - d_released) + _on("marked_survival", _root(survival))[:-1]

    # Marked and unmarked animals do not survive in exactly the same proportion.
    mismatch = survival * present * (uncaught * unmarked / N + counted)
    marked_part = np.minimum(marked / present, 1.0)
    d_mismatch = _on("unmarked_survival", _root(mismatch * marked_part))
    d_mismatch -= _on("marked_survival", _root(mismatch * (1 - marked_part)))
    d_B = B[:, None] * d_next + d_share[1:] + d_mismatch[:-1]
    d_B -= phi[:, None] * ((R * unmarked / M - counted)[:-1, None] * d_released + d_share[:-1])

    lam = N[1:] / present[:-1]
    d_lam = (d_N[1:] - lam[:, None] * d_N[:-1]) / present[:-1, None]
    d_f = (d_B - (lam - phi)[:, None] * d_N[:-1]) / present[:-1, None]
    d_realised = d_lam - d_f  # survival as the share that did survive, not as a chance

    gamma = (present / marked)[:-1] * ((m + one) / (n + one))[1:]
    d_gamma = (d_realised - gamma[:, None] * d_lam) / lam[:, None]
    # The last seniority needs no last abundance, but its error cannot be parted from binomial variation.
    senior = (1 - gamma[-1]) / (gamma[-1] * n[-1])
    marked_if_senior = (1 - marked_part[-2]) * (1 / m[-1] - 1 / marked[-2])
    d_binomial = _on("marked_share", np.full(len(n), np.hypot(_root(senior), _root(marked_if_senior))))[-1]
    d_gamma[-1] = gamma[-1] * (d_N[-2] / present[-2] - d_released[-1] - d_binomial)
    return {
        "phi": Series(phi, d_phi, np.minimum(survival[:-1], 0.0)),
        "p": Series(p, d_p),
        "M": Series(M, d_M),
        "N": Series(N, d_N),
        "B": Series(B, d_B, np.minimum(mismatch[:-1], 0.0)),
        "lam": Series(lam, d_lam),
        "gamma": Series(gamma, d_gamma),
        "realised": Series(phi, d_realised),
    }


def _on(part: str, sizes: Array) -> Array:
    """The weights of each occasion on its own copy of one part."""
    occasions = np.arange(len(sizes))
    cov_root = np.zeros((len(sizes), len(_PARTS) * len(sizes)))
    cov_root[occasions, _PARTS.index(part) * len(sizes) + occasions] = sizes
    return cov_root


def _root(variance: Array) -> Array:
    return np.sqrt(np.maximum(variance, 0.0))


def _per_unit(rate: Series, intervals: Array) -> Series:
    slope = rate.values ** (1 / intervals - 1) / intervals
    return Series(rate.values ** (1 / intervals), slope[:, None] * rate.cov_root, slope**2 * rate.deficit)
