"""Pradel and POPAN with two hidden classes (Pledger, Pollock and Norris 2010). Derived values are for both together."""

from typing import Any

import autograd.numpy as anp
import numpy as np
from scipy.special import gammaln

from ddml.arrays import Array
from ddml.data.histories import Histories
from ddml.design.design import Reals
from ddml.design.parameter import PI
from ddml.errors import ModelError
from ddml.inference.solution import Solution
from ddml.likelihoods.by_history import Distinct, log_fates
from ddml.likelihoods.pradel import Trajectory
from ddml.likelihoods.traced import log1p, log_orderings, recurrence, weighted_log
from ddml.models import simulation
from ddml.models.heterogeneity import Heterogeneous
from ddml.models.popan import POPAN
from ddml.models.pradel import Pradel


class MixturePradel(Heterogeneous, Pradel, special_case_of=Pradel):
    """Each class is a population of its own, which starts with the share `pi`."""

    _PARAMETERS = (*Pradel._PARAMETERS, PI)
    _WITH_MIXTURE = ("phi", "p", "lam", "gamma", "f")

    def _release_formula(self, data: Histories, eta: str, resighting: bool) -> str:
        if resighting:
            raise ModelError("Unmarked animals have no histories to show their class. Leave out mixture or resighting.")
        return eta

    def _log_given_capture(self, kinds: Reals, shares: Any, path: Trajectory) -> Any:
        firsts = path.unmarked * kinds["p"]
        seen = anp.sum(self._total(firsts, shares), axis=1)
        return self._log_mean(kinds, shares, firsts) - anp.log(seen)[:, self._seen.stratum]

    def _traced_llf(self, reals: Reals, barrier: float) -> Any:
        kinds, shares = self._by_kind(reals)
        path, tally = self._trajectory(kinds), self._tally
        fates = weighted_log(tally.released[:-1], reals["eta"]) + weighted_log(tally.lost[:-1], 1 - reals["eta"])
        # No class may have a negative number of unmarked animals.
        unmarked = anp.reshape(path.unmarked / path.size, (len(shares), -1))
        walls = weighted_log(np.zeros(unmarked.shape[1]), unmarked, barrier)
        return anp.dot(self._log_given_capture(kinds, shares, path), self._seen.animals) + fates + walls

    def _log_chances(self, reals: Reals, histories: Distinct) -> Array:
        kinds, shares = self._by_kind(reals)
        fates = log_fates(histories, self._loss_chances(reals), from_first=True)
        return self._log_given_capture(kinds, shares, self._trajectory(kinds)) + fates

    def _absolute(self, reals: Reals) -> Trajectory:
        kinds, shares = self._by_kind(reals)
        path = self._trajectory(kinds)
        seen = self._total(path.unmarked * kinds["p"], shares).sum(axis=1, keepdims=True)
        scale = self._tally.first.sum(axis=0) / seen
        size, unmarked, entries, left = (
            scale * self._total(own, shares) for own in (*path[:3], path.size[:, :-1] * path.spared)
        )
        return Trajectory(size, unmarked, entries, left / size[:, :-1])

    def _ever_present(self, solution: Solution) -> Array:
        path = self._absolute(self._design.reals(solution.maximum.point[None]))
        return np.maximum(path.size[0, 0] + path.entries[0].sum(axis=0), self._tally.first.sum(axis=0))

    def _rate(self, name: str, reals: Reals) -> Array:
        (size, _, entries, spared), power = self._absolute(reals), 1 / self._histories._intervals[:, None]
        left = size[:, :-1] * spared
        lam, phi = (size[:, 1:] / left) ** power, ((size[:, 1:] - entries) / left) ** power
        rates = {"lam": lam, "gamma": phi / lam, "f": lam - phi, "lam_realized": lam * spared**power}
        return size / size[:, 1:2] if name == "index" else rates[name]

    def _draw(self, reals: Reals, rng: np.random.Generator, source: Array | None = None) -> Histories:
        (kinds, shares), data = self._by_kind(reals), self._histories
        source = np.repeat(np.arange(len(data._freq)), np.abs(data._freq))
        firsts = self._trajectory(kinds).unmarked * kinds["p"] * shares[0, :, None]
        caught, lost = self._drawn_from_firsts(kinds, firsts, self._strata.code[source], self._losses(reals), rng)
        return self._as_drawn(reals, source, caught, lost, rng)


class MixturePOPAN(Heterogeneous, POPAN, special_case_of=POPAN):
    _PARAMETERS = (*POPAN._PARAMETERS, PI)
    _WITH_MIXTURE = ("phi", "p", "pent")

    def _firsts(self, kinds: Reals) -> Any:
        """Written as the entries that would follow a first population of 0, one occasion earlier."""
        pent, unseen = kinds["pent"], (1 - kinds["p"][:, :-1]) * self._survival(kinds)
        entries = anp.concatenate([1 - anp.sum(pent, axis=1, keepdims=True), pent], axis=1)
        return recurrence(0.0, anp.concatenate([unseen[:, :1], unseen], axis=1), entries)[:, 1:] * kinds["p"]

    def _first_captures(self, reals: Reals) -> Array:
        kinds, shares = self._by_kind(reals)
        return self._total(self._firsts(kinds), shares)

    def _traced_llf(self, reals: Reals, barrier: float) -> Any:
        kinds, shares = self._by_kind(reals)
        firsts, f0 = self._firsts(kinds), reals["N"][:, 0]
        seen = anp.sum(self._total(firsts, shares), axis=1)
        unseen = f0 * log1p(-(1 - 1e-15) * seen) + log_orderings(f0, self._caught)
        histories = anp.dot(self._log_mean(kinds, shares, firsts), self._seen.animals)
        return histories + anp.sum(unseen, axis=1) - gammaln(self._tally.first + 1).sum()

    def _log_chances(self, reals: Reals, histories: Distinct) -> Array:
        kinds, shares = self._by_kind(reals)
        seen = np.log(self._first_captures(reals).sum(axis=1))[:, histories.stratum]
        fates = log_fates(histories, self._loss_chances(reals), from_first=True)
        return self._log_mean(kinds, shares, self._firsts(kinds)) - seen + fates

    def _observables(self, reals: Reals, released: Array) -> Array:
        expected = self._first_captures(reals).sum(axis=1) * (self._caught + reals["N"][:, 0])
        return np.hstack([super()._observables(reals, released), expected])

    def _flows(self, reals: Reals) -> tuple[Array, Array, Array]:
        kinds, shares = self._by_kind(reals)
        phi, p, pent = (
            own.reshape(len(shares), 2, *own.shape[1:]) for own in (self._survival(kinds), kinds["p"], kinds["pent"])
        )
        ever_present = (self._caught + reals["N"]) * shares
        entries = ever_present[:, :, None] * pent
        sizes = [ever_present - entries.sum(axis=2)]
        for t, lost in enumerate(self._tally.lost[:-1]):
            # The losses fall on the classes as the captures do.
            caught = sizes[t] * p[:, :, t] + 1e-200
            sizes.append(
                (sizes[t] - lost * caught / caught.sum(axis=1, keepdims=True)) * phi[:, :, t] + entries[:, :, t]
            )
        size, entries = np.stack(sizes, axis=2).sum(axis=1), entries.sum(axis=1)
        return size, entries, (size[:, 1:] - entries) / (size[:, :-1] - self._tally.lost[:-1])

    def _draw(self, reals: Reals, rng: np.random.Generator) -> Histories:
        (kinds, shares), stratum = self._by_kind(reals), self._drawn_strata(reals, rng)
        loss = simulation.loss_shares(self._tally.lost, self._tally.caught)
        caught, lost = self._drawn_from_firsts(kinds, self._firsts(kinds) * shares[0, :, None], stratum, loss, rng)
        return simulation.as_histories(self._histories, self._strata.example[stratum], caught, lost, self._columns)
