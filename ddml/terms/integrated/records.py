"""The data of an integrated model, and its terms: recaptures, broods and the changes in size."""

import hashlib
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import xlogy
from scipy.stats import poisson

from ddml.arrays import Array
from ddml.core.parts import Term
from ddml.core.problem import Fitted
from ddml.design.design import Design, Reals
from ddml.likelihoods.integrated import Recaptures, marray_likelihood, poisson_likelihood, process_likelihood
from ddml.likelihoods.recapture import never_seen_again
from ddml.likelihoods.terms import Evaluation


class Records(NamedTuple):
    """All the data, on the years of the model."""

    juveniles: Array
    adults: Array
    broods: Array
    fledglings: Array
    counts: Array

    @property
    def facts(self) -> dict[str, int]:
        return {"Releases": int(self.juveniles.sum() + self.adults.sum()), "Years": len(self.counts)}

    @property
    def nobs(self) -> int:
        return self.facts["Releases"] + int(np.isfinite(self.counts).sum() + np.count_nonzero(self.broods))

    @property
    def fingerprint(self) -> str:
        return hashlib.sha256(b"".join(np.ascontiguousarray(part, dtype=float).tobytes() for part in self)).hexdigest()


class TwoAges(Term[Records, Recaptures]):
    """The m-arrays of animals marked as young and as adults."""

    is_stackable = True

    def statistics(self, data: Records, design: Design | None = None) -> Recaptures:
        return Recaptures.of(data.juveniles, data.adults)

    def evaluate(self, statistics: Recaptures, reals: Reals, barrier: float) -> Evaluation:
        return marray_likelihood(statistics, reals["phi_juvenile"], reals["phi_adult"], reals["p"])

    def expectation(self, statistics: Recaptures, reals: Reals, as_released: bool) -> list[Array]:
        phi, p = reals["phi_adult"], reals["p"]
        young = reals["phi_juvenile"] * (statistics.young_survived + statistics.young_vanished > 0)
        unseen_since = np.roll(statistics.missed, 1)
        adults = phi * (statistics.survived - unseen_since + statistics.vanished > 0)
        seen_again = 1 - (1 - p) * never_seen_again(phi, p)[:, 1:]
        return [survival * chance for survival in (young, adults) for chance in (p, seen_again)]

    def saturated(self, data: Records) -> float:
        return np.nan


class Broods(Term[Records, tuple[Array, Array]]):
    """The young in each year's broods are Poisson."""

    is_stackable = True

    def statistics(self, data: Records, design: Design) -> tuple[Array, Array]:
        return data.fledglings, data.broods

    def evaluate(self, statistics: tuple[Array, Array], reals: Reals, barrier: float) -> Evaluation:
        llf, d_fecundity = poisson_likelihood(*statistics, reals["fecundity"])
        return llf, {"fecundity": d_fecundity}

    def expectation(self, statistics: tuple[Array, Array], reals: Reals, as_released: bool) -> list[Array]:
        return [reals["fecundity"] * (statistics[1] > 0)]


@dataclass(frozen=True)
class Dynamics(Term[Records, None]):
    """Each year's size, given the last. It takes no data: the counts enter through the sizes."""

    sex_ratio: float
    is_stackable = True

    def gain(self, reals: Reals) -> Array:
        """Recruits and immigrants for each animal present."""
        return self.sex_ratio * reals["fecundity"][:, :-1] * reals["phi_juvenile"] + reals.get("immigration", 0.0)

    def statistics(self, data: Records, design: Design) -> None:
        return None

    def evaluate(self, statistics: None, reals: Reals, barrier: float) -> Evaluation:
        llf, d_sizes, d_gain, d_phi = process_likelihood(reals["N"], self.gain(reals), reals["phi_adult"])
        d_recruits, d_fecundity = self.sex_ratio * d_gain, np.zeros_like(reals["fecundity"])
        d_fecundity[:, :-1] = d_recruits * reals["phi_juvenile"]
        gradient = {"N": d_sizes, "immigration": d_gain, "phi_adult": d_phi, "fecundity": d_fecundity}
        return llf, gradient | {"phi_juvenile": d_recruits * reals["fecundity"][:, :-1]}

    def expectation(self, statistics: None, reals: Reals, as_released: bool) -> list[Array]:
        return [self.gain(reals) + reals["phi_adult"]]

    def constants(self, data: Records) -> str:
        return "with latent sizes"


def deviance_at_modes(fit: Fitted[Records]) -> float:
    """That of the m-arrays and the broods. The counts have none, since their error is estimated."""
    problem, data = fit.problem, fit.problem.data
    rows, values = np.vstack([data.juveniles, data.adults]), problem.values(fit.point[None])
    saturated = xlogy(rows, rows / np.maximum(rows.sum(axis=1, keepdims=True), 1)).sum()
    saturated += poisson.logpmf(data.fledglings, data.fledglings).sum()
    terms = [(term, found) for term, found in problem.terms if isinstance(term, TwoAges | Broods)]
    return float(2 * (saturated - sum(term.evaluate(found, values, 0.0)[0][0] for term, found in terms)))
