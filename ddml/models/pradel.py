"""Pradel's model of survival and population growth."""

from dataclasses import replace
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from ddml.arrays import Array
from ddml.data.histories import Histories
from ddml.design.block import Block
from ddml.design.design import Reals
from ddml.design.formula import crossed
from ddml.design.links import LINKS
from ddml.design.parameter import GAMMA, LAM, PHI, F, P, Parameter
from ddml.design.specification import Specification
from ddml.errors import ModelError
from ddml.inference.estimates import BOUNDARY, CONFOUNDED
from ddml.inference.solution import Quantity, Solution
from ddml.inference.status import Range
from ddml.likelihoods.by_history import Distinct, log_fates, log_first_captures, log_recaptures
from ddml.likelihoods.pradel import Trajectory, pradel_likelihood, realised_likelihood, spared_share, trajectory
from ddml.likelihoods.recapture import recapture_means
from ddml.likelihoods.saturated import saturated_likelihood
from ddml.likelihoods.terms import Evaluation, in_parts, over_intervals
from ddml.likelihoods.traced import compounded
from ddml.models import quantities, simulation
from ddml.models.base import DesignData, Fixed, FormulaModel, Links, TimeCovariates
from ddml.models.requirements import require_resightings
from ddml.models.results import Results
from ddml.models.starts import Rough


class Pradel(FormulaModel):
    """Survival, capture and population growth, given that an animal is caught at all (Pradel 1996).

    Give a formula for at most one of `lam`, `gamma` and `f`; the other two are derived from
    ``lam = phi + f = phi / gamma``. Also derived are ``lam_realized``, abundance ``N``, net entries ``B``
    and ``index``, which is abundance over that at the second occasion. ``nobs`` counts all captures.

    Losses on capture are treated as by Nichols and Hines (2002): `lam` is growth without the removals,
    and ``lam_realized`` growth with them.

    Parameters
    ----------
    data : Histories
    phi, p : str
        The formulas for apparent survival per unit of time, and for the chance of capture.
    lam : str, optional
        The formula for growth per unit of time, and the default form, with ``"~1"``. It allows growth
        below survival, and then warns of negative recruitment.
    gamma : str, optional
        The formula for seniority: the chance that an animal was already present one unit of time before.
    f : str, optional
        The formula for recruits per animal and unit of time.
    eta : str
        The formula for the chance of release after capture. It is fixed at 1 where none were lost.
    resighting : bool
        Whether unmarked animals were counted and not marked; see `Histories.with_unmarked`. They stand as losses in the
        data but stay in the population, so growth is their equation 8, and seniority their equation 21.
    pi : str, optional
        With ``mixture`` in a formula, the formula for the share of the first class in the first population.
    time_covariates, fixed, links, design : optional
        As in `CJS`. The default link of `lam` and `f` is ``"log"``.

    Examples
    --------
    >>> import ddml
    >>> fit = ddml.Pradel(ddml.load_sample(), phi="~sex", lam="~time").fit()
    >>> list(fit.estimates("N"))
    ['sex', 'time', 'estimate', 'se', 'lower', 'upper', 'status']
    """

    _FAMILY: ClassVar[str] = "Pradel"
    _PARAMETERS: ClassVar[tuple[Parameter, ...]] = (PHI, P, LAM, GAMMA, F, Parameter("eta", "start"))
    _DERIVED: ClassVar[tuple[str, ...]] = ("lam", "gamma", "f", "lam_realized", "N", "B", "index")

    resighting = False

    def __init__(
        self,
        data: Histories,
        *,
        phi: str = "~1",
        p: str = "~1",
        lam: str | None = None,
        gamma: str | None = None,
        f: str | None = None,
        eta: str = "~time",
        resighting: bool = False,
        pi: str | None = None,
        time_covariates: TimeCovariates = None,
        fixed: Fixed = None,
        links: Links = None,
        design: DesignData = None,
    ) -> None:
        forms = {name: text for name, text in (("lam", lam), ("gamma", gamma), ("f", f)) if text is not None}
        if len(forms) > 1:
            raise ModelError(f"Pradel was given {' and '.join(forms)}. Give one: the others follow from it.")
        self._form = next(iter(forms), "lam")
        formulas = {"phi": phi, "p": p, self._form: forms.get(self._form, "~1")}
        formulas["eta"] = self._release_formula(data, eta, resighting)
        super().__init__(data, formulas | self._share_formula(pi), time_covariates, fixed, links, design)

    def _release_formula(self, data: Histories, eta: str, resighting: bool) -> str:
        if not isinstance(resighting, bool | np.bool_):
            raise ModelError(f"resighting is {resighting!r}. Give True or False.")
        self.resighting = bool(resighting)
        if not resighting:
            return eta
        require_resightings(data, type(self).__name__, eta)
        # Each group has its own share of marked animals.
        return "~" + crossed(["time", *data.groups])

    @property
    def _is_realised(self) -> bool:
        """Whether the formulas give growth after the losses."""
        return self.resighting

    @property
    def _variety(self) -> Any:
        return self.resighting

    def _block(self, spec: Specification) -> Block:
        if spec.parameter.name != "eta":
            return super()._block(spec)
        lost = self._tally.lost[:-1]
        certain = np.ones(lost.shape, dtype=bool)
        if lost.any():
            # Only a row that is free of the others can be set aside without changing them.
            block = super()._block(spec)
            alone = np.append(block.basis.leverage() > 1 - 1e-9, np.zeros(block.n_rows - block.n_free, dtype=bool))
            certain = (alone & (np.bincount(block.index.ravel(), lost.ravel()) == 0))[block.index]
        return Block(spec, self._strata, lambda fixed: np.where(np.isnan(fixed) & certain, 1.0, fixed))

    @property
    def _has_walls(self) -> bool:
        return self._form == "lam" or super()._has_walls

    @property
    def _shown_parameters(self) -> list[str]:
        return [name for name, block in self._design.blocks.items() if name != "eta" or block.n_free]

    def _capture(self, reals: Reals) -> Array:
        """The chance of capture at each time."""
        return reals["p"]

    def _growth(self, reals: Reals) -> Array:
        if self._form == "gamma":
            return reals["phi"] / reals["gamma"]
        return reals["phi"] + reals["f"] if self._form == "f" else reals["lam"]

    def _kernel(self, reals: Reals, barrier: float) -> Evaluation:
        growth = self._growth(reals)
        phi, phi_slope = over_intervals(reals["phi"], self._histories._intervals)
        lam, lam_slope = over_intervals(growth, self._histories._intervals)
        kernel = realised_likelihood if self._is_realised else pradel_likelihood
        llf, gradient = in_parts(kernel, self._tally, phi, self._capture(reals), lam, reals["eta"], barrier=barrier)
        gradient["phi"] *= phi_slope
        gradient["lam"] *= lam_slope
        self._pull_growth(reals, growth, gradient)
        return llf, gradient

    def _pull_growth(self, reals: Reals, growth: Array, gradient: Reals) -> None:
        """Carry the gradient in growth back to the parameters that make it."""
        if self._form == "gamma":
            gradient["phi"] += gradient["lam"] / reals["gamma"]
            gradient["gamma"] = -gradient["lam"] * growth / reals["gamma"]
        elif self._form == "f":
            gradient["phi"] += gradient["lam"]
            gradient["f"] = gradient["lam"]

    def _whole_growth(self, reals: Reals) -> Array:
        """Growth over each interval, of the animals that were left after its first occasion."""
        lam = compounded(self._growth(reals), self._histories._intervals)
        return lam / spared_share(self._capture(reals), reals["eta"]) if self._is_realised else lam

    def _reported_growth(self, reals: Reals) -> Array:
        return self._growth(reals)

    def _trajectory(self, reals: Reals) -> Trajectory:
        return trajectory(self._survival(reals), self._capture(reals), self._whole_growth(reals), reals["eta"])

    def _observables(self, reals: Reals, released: Array) -> Array:
        firsts = self._trajectory(reals).unmarked * self._capture(reals)
        recaptures = recapture_means(released, self._survival(reals), self._capture(reals)[:, 1:])
        releases = reals["eta"] * (released | (self._tally.caught > 0))[:-1]
        return np.concatenate([recaptures, firsts / firsts.sum(axis=1, keepdims=True), releases], axis=1)

    def _log_chances(self, reals: Reals, histories: Distinct) -> Array:
        firsts = log_first_captures(histories, self._trajectory(reals).unmarked * self._capture(reals))
        recaptures = log_recaptures(histories, self._survival(reals), self._capture(reals)[:, 1:], len(self._strata))
        return firsts + recaptures + log_fates(histories, self._loss_chances(reals), from_first=True)

    def _loss_chances(self, reals: Reals) -> Array:
        return 1 - reals["eta"]

    def _start_values(self, rough: Rough) -> dict[str, Array | float]:
        power = 1 / self._histories._intervals.mean()
        by_time = "time" in self._design.blocks[self._form].spec.formula.names
        return self._values_for(rough.phi**power, rough.p, (rough.lam_by_time if by_time else rough.lam) ** power)

    def _values_for(self, phi: float, p: float, lam: Array | float) -> dict[str, Array | float]:
        eta = (self._tally.released[:-1].sum() + 1) / (self._tally.caught[:-1].sum() + 2)
        return {"phi": phi, "p": p, "lam": lam, "gamma": phi / lam, "f": lam - phi, "eta": eta}

    def _saturated_llf(self) -> float:
        data = self._observed
        return saturated_likelihood(data._caught, data._freq, self._strata.code, with_losses=True)

    def _watched(self, point: Array) -> list[str]:
        watched = super()._watched(point)
        return (
            [*watched, "f"]
            if "f" not in watched and np.any(self._rate("f", self._design.reals(point[None])) < 0)
            else watched
        )

    def _notes(self, results: Results) -> list[str]:
        lam = results._estimates("lam")
        if not np.any((lam.status == BOUNDARY) & (lam.values > 1e-3)):
            return []
        return [
            "Growth is at the least value that leaves no history a negative probability. Errors and tests of "
            "the coefficients assume that it stays there, and so are too confident."
        ]

    def _quantity(self, name: str, solution: Solution) -> Quantity:
        if name in ("N", "B"):
            return self._count(name, solution)
        if name in self._design.blocks:
            quantity = super()._quantity(name, solution)
        else:
            quantity = quantities.derived_rate(self, name, lambda reals: self._rate(name, reals))
        if name != "lam" or not self._has_walls:
            return quantity
        # Growth can fall no further once it leaves no unmarked animal for the next occasion.
        path = self._absolute(self._design.reals(solution.maximum.point[None]))
        held = ((path.unmarked < 1e-5 * path.size) & (self._tally.first == 0))[0, 1:]
        if block := self._design.blocks.get("lam"):
            return replace(quantity, pinned=np.isin(block.order, block.index[:, : held.shape[1]][held]))
        return replace(quantity, pinned=held.ravel())

    def _prediction(self, name: str, rows: pd.DataFrame) -> Quantity:
        if name not in ("lam", "gamma", "f") or name in self._design.blocks:
            return super()._prediction(name, rows)
        driver = next(own for own in ("lam", "gamma", "f") if own in self._design.blocks)

        def rate(reals: Reals) -> Array:
            return Pradel._rate(self, name, reals | {"lam": reals["phi"] + reals["f"]} if driver == "f" else reals)

        return quantities.predicted(self._design, name, rows, ["phi", driver], rate)

    def _rate(self, name: str, reals: Reals) -> Array:
        if name == "lam_realized":
            spared = 1.0 if self._is_realised else spared_share(self._capture(reals), reals["eta"])
            return self._growth(reals) * spared ** (1 / self._histories._intervals[:, None])
        if name == "index":
            size = self._trajectory(reals).size
            return size / size[:, 1:2]
        lam = self._reported_growth(reals)
        return {"lam": lam, "gamma": reals["phi"] / lam, "f": lam - reals["phi"]}[name]

    def _absolute(self, reals: Reals) -> Trajectory:
        """Numbers of animals: each one caught stands for 1 / Pr(caught at all) (Horvitz and Thompson 1952)."""
        size, unmarked, entries, spared = self._trajectory(reals)
        scale = self._tally.first.sum(axis=0) / (unmarked * self._capture(reals)).sum(axis=1, keepdims=True)
        return Trajectory(scale * size, scale * unmarked, scale * entries, spared)

    def _ever_present(self, solution: Solution) -> Array:
        """The superpopulation of each stratum, less any part of it that the data do not determine."""

        def last_missed(points: Array) -> Array:
            reals = self._design.reals(points)
            missed = self._absolute(reals).unmarked * (1 - self._capture(reals))
            missed[:, :-1] *= 1 - self._survival(reals)
            return missed

        parts = solution.estimates(Quantity(pd.DataFrame(), last_missed, Range(), LINKS["log"]))
        unseen = np.where(parts.status == CONFOUNDED, 0.0, parts.values).reshape(self._tally.first.shape)
        return self._tally.first.sum(axis=0) + np.maximum(unseen.sum(axis=0), 0.0)

    def _count(self, name: str, solution: Solution) -> Quantity:
        caught = self._tally.first.sum(axis=0)
        group = self._histories._partition(self._histories.groups)[0][self._strata.example]
        membership = np.equal.outer(group, np.arange(group.max() + 1)).astype(float)

        def by_stratum(reals: Reals) -> Array:
            path = self._absolute(reals)
            if name == "B" and self.resighting:
                return path.size[:, 1:] - path.size[:, :-1] * self._survival(reals)
            return path.size if name == "N" else path.entries

        # The likelihood takes the number caught as given, so its binomial error comes on top.
        counts = by_stratum(self._design.reals(solution.maximum.point[None]))[0]
        errors = counts * np.sqrt(1 / caught - 1 / self._ever_present(solution))
        quantity = quantities.derived_count(self, lambda reals: by_stratum(reals) @ membership, present=name == "N")
        return replace(quantity, outside_errors=(errors[:, None, :] * membership.T).reshape(-1, len(caught)))

    def _losses(self, reals: Reals) -> Array:
        return np.vstack([1 - reals["eta"][0], simulation.loss_shares(self._tally.lost[-1], self._tally.caught[-1])])

    def _as_drawn(self, reals: Reals, source: Array, caught: Array, lost: Array, rng: np.random.Generator) -> Histories:
        return simulation.as_histories(self._histories, source, caught, lost, self._histories._covariates)

    def _draw(self, reals: Reals, rng: np.random.Generator, source: Array | None = None) -> Histories:
        """The number of animals caught stays as it is, since the likelihood conditions on it."""
        if source is None:
            source = np.repeat(np.arange(len(self._histories._freq)), np.abs(self._histories._freq))
        stratum = self._strata.code[source]
        first = simulation.draw_categories((self._trajectory(reals).unmarked * self._capture(reals))[0], stratum, rng)
        loss = self._losses(reals)
        if self.resighting:
            # Only unmarked animals go unreleased, so all of those counts come from first sightings.
            path, phi = self._trajectory(reals), self._survival(reals)
            unmarked = rng.random(len(first)) < (loss * path.size / path.unmarked)[0, first, stratum]
            caught, lost = simulation.draw_recaptures(
                first, stratum, phi, self._capture(reals)[:, 1:], 0 * loss, unmarked, rng
            )
        else:
            caught, lost = simulation.draw_histories(
                first, stratum, self._survival(reals), self._capture(reals), loss, rng
            )
        return self._as_drawn(reals, source, caught, lost, rng)
