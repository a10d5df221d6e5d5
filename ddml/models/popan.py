"""The POPAN form of the Jolly-Seber model."""

from dataclasses import replace
from typing import ClassVar

import numpy as np
from scipy.special import gammaln

from ddml.arrays import Array
from ddml.data.histories import Histories
from ddml.design.block import Block
from ddml.design.design import Reals
from ddml.design.links import LINKS
from ddml.design.parameter import PHI, P, Parameter
from ddml.design.specification import Specification
from ddml.errors import DataWarning, ModelError, warn
from ddml.inference.complex_step import jacobian
from ddml.inference.curvature import null_space
from ddml.inference.solution import Quantity, Solution
from ddml.inference.status import Range
from ddml.likelihoods.by_history import Distinct, log_fates, log_first_captures, log_recaptures
from ddml.likelihoods.popan import popan_likelihood, unmarked_shares
from ddml.likelihoods.recapture import recapture_means
from ddml.likelihoods.saturated import saturated_likelihood
from ddml.likelihoods.terms import Evaluation, over_intervals, run_forward
from ddml.models import quantities, simulation
from ddml.models.base import DesignData, Fixed, FormulaModel, Links, TimeCovariates
from ddml.models.requirements import require_groups_only
from ddml.models.results import Results
from ddml.models.starts import Rough

_NEARLY_ALL = 0.99


class POPAN(FormulaModel):
    """Survival, capture, entry and the number of animals ever present (Schwarz and Arnason 1996).

    Derived are that number ``N_super``, abundance ``N`` at each occasion, net and gross entries ``B`` and
    ``B_gross``, and ``lam``, ``gamma`` and ``f`` as in `Pradel`. ``llf`` has MARK's constants, and
    ``nobs`` counts all captures. Each group of the data is a population of its own.

    Parameters
    ----------
    data : Histories
    phi, p : str
        The formulas for apparent survival per unit of time, and for the chance of capture.
    pent : str
        The formula for the share that enters in each interval. Its ``time`` is the interval's end; the
        remainder is present at the first occasion. Its default link is ``"mlogit"``.
    N : str
        The formula for the log of ``f0``, the number never caught. So ``"~1"`` gives every group the same
        ``f0``, as in MARK. A fixed value for ``N`` is the whole superpopulation.
    pi : str, optional
        With ``mixture`` in a formula, the formula for the share of the first class in the superpopulation.
    time_covariates, fixed, links, design : optional
        As in `CJS`.

    Examples
    --------
    >>> import ddml
    >>> fit = ddml.POPAN(ddml.load_sample(), pent="~time", N="~sex").fit()
    >>> fit.estimates("N_super")["sex"].tolist()
    ['Female', 'Male']
    """

    _FAMILY = "POPAN"
    _PARAMETERS: ClassVar[tuple[Parameter, ...]] = (
        PHI,
        P,
        Parameter("pent", "end", links=("mlogit", *LINKS)),
        Parameter("N", "none", is_chance=False, links=("log",)),
    )
    _DERIVED = ("f0", "N_super", "B", "B_gross", "lam", "gamma", "f")

    def __init__(
        self,
        data: Histories,
        *,
        phi: str = "~1",
        p: str = "~1",
        pent: str = "~1",
        N: str = "~1",
        pi: str | None = None,
        time_covariates: TimeCovariates = None,
        fixed: Fixed = None,
        links: Links = None,
        design: DesignData = None,
    ) -> None:
        super().__init__(
            data,
            {"phi": phi, "p": p, "pent": pent, "N": N} | self._share_formula(pi),
            time_covariates,
            fixed,
            links,
            design,
        )
        for name in data.groups:
            if data._frame[name].hasnans:
                warn(
                    f"Animals with no {name} form a population of their own, which can distort the others if they "
                    "share parameters. Fill it in, or pool the groups with groups=[].",
                    DataWarning,
                )

    @property
    def _caught(self) -> Array:
        return self._tally.first.sum(axis=0)

    def _block(self, spec: Specification) -> Block:
        require_groups_only(self._histories, [spec], "CJS")
        return Block(spec, self._strata_of(spec), self._fixed_f0 if spec.parameter.name == "N" else None)

    def _fixed_f0(self, fixed: Array) -> Array:
        if (short := fixed[0] < self._caught).any():
            raise ModelError(
                f"fixed['N'] is {fixed[0, short][0]:g} in a group of which {self._caught[short][0]} animals were "
                "caught. Give the whole superpopulation, the caught animals included."
            )
        return fixed - self._caught

    @property
    def _has_walls(self) -> bool:
        return self._design.blocks["pent"].spec.link != "mlogit" or super()._has_walls

    def _kernel(self, reals: Reals, barrier: float) -> Evaluation:
        phi, slope = over_intervals(reals["phi"], self._histories._intervals)
        llf, gradient = popan_likelihood(self._tally, phi, reals["p"], reals["pent"], reals["N"], barrier)
        gradient["phi"] *= slope
        gradient["N"] = gradient.pop("f0")
        return llf, gradient

    def _first_captures(self, reals: Reals) -> Array:
        return unmarked_shares(self._survival(reals), reals["p"], reals["pent"]) * reals["p"]

    def _observables(self, reals: Reals, released: Array) -> Array:
        recaptures = recapture_means(released, self._survival(reals), reals["p"][:, 1:])
        return np.concatenate([recaptures, self._first_captures(reals) * (self._caught + reals["N"])], axis=1)

    def _log_chances(self, reals: Reals, histories: Distinct) -> Array:
        firsts = log_first_captures(histories, self._first_captures(reals))
        recaptures = log_recaptures(histories, self._survival(reals), reals["p"][:, 1:], len(self._strata))
        return firsts + recaptures + log_fates(histories, self._loss_chances(reals), from_first=True)

    def _loss_chances(self, reals: Reals) -> Array:
        return simulation.loss_shares(self._tally.lost, self._tally.caught)[None, :-1]

    @property
    def _n_params_outside_histories(self) -> int:
        return len(self._design.blocks["N"].names) - int(np.count_nonzero(self._tally.lost[:-1]))

    def _scores(self, point: Array) -> tuple[Array, Array]:
        """The superpopulation is the sample, so the animals never caught are one more kind in each group."""

        def log_odds(points: Array) -> Array:
            reals = self._design.reals(points)
            seen = self._first_captures(reals).sum(axis=1)
            # Catching one more animal of a given superpopulation adds this; the log stands for a digamma.
            return np.log(seen / (1 - seen) * (reals["N"][:, 0] + 0.5))

        (scores, counts), stratum = super()._scores(point), self._distinct().stratum
        scores = scores + jacobian(log_odds, point, self._design.n_cells)[stratum]
        f0 = self._design.reals(point[None])["N"][0, 0]
        means = (np.equal.outer(np.arange(len(f0)), stratum) * counts) @ scores / (self._caught + f0)[:, None]
        return np.nan_to_num(np.vstack([scores - means[stratum], -means])), np.append(counts, f0)

    def _formula_behind(self, name: str) -> Block | None:
        return None if name == "N" else super()._formula_behind("N" if name == "f0" else name)

    def _start_values(self, rough: Rough) -> dict[str, Array | float]:
        n_intervals = self._histories.n_occasions - 1
        entries = max(rough.lam, 1.0) - rough.phi
        return {
            "phi": rough.phi ** (1 / self._histories._intervals.mean()),
            "p": self._start_of_p(rough.p),
            "pent": entries / (1 + entries * n_intervals),
            "N": self._caught * (1 - rough.p) * (1 - rough.phi + 1 / n_intervals) / rough.p,
        }

    def _start_of_p(self, typical: float) -> Array | float:
        """With every rate free, the first and last p lie on ridges that rise slowly to 1, where f0 is least."""
        blocks = self._design.blocks
        if any(len(blocks[name].names) != blocks[name].index.size for name in ("phi", "p", "pent")):
            return typical
        start = np.full(blocks["p"].index.shape, typical)
        start[[0, -1]] = _NEARLY_ALL
        return start

    def _saturated_llf(self) -> float:
        data = self._histories
        constant = gammaln(self._caught + 1).sum() - gammaln(self._tally.first + 1).sum()
        return saturated_likelihood(data._caught, data._freq, self._strata.code, with_losses=False) + constant

    def _fingerprint(self) -> str:
        # The constants of the likelihood depend on how the animals are grouped.
        return super()._fingerprint() + str(sorted(self._tally.first.T.tolist()))

    def _notes(self, results: Results) -> list[str]:
        if self._design.blocks["N"].n_rows == len(self._strata):
            return []
        return ["Groups share f0, the number never caught. To give each its own, name the groups in N."]

    def _quantity(self, name: str, solution: Solution) -> Quantity:
        if name in ("f0", "pent"):
            return replace(super()._quantity("N" if name == "f0" else name, solution), null=self._own_null(solution))
        if name == "N_super":
            return Quantity(
                quantities.class_labels(self._histories, self._histories.groups),
                lambda points: self._caught + self._design.reals(points)["N"],
                Range(lower=self._caught),
                LINKS["log"],
                floor=self._caught,
                null=self._own_null(solution),
            )
        if name in ("N", "B", "B_gross"):
            return quantities.derived_count(self, lambda reals: self._derive(name, reals), present=name == "N")
        if name in self._DERIVED:
            return quantities.derived_rate(self, name, lambda reals: self._derive(name, reals))
        return super()._quantity(name, solution)

    def _own_null(self, solution: Solution) -> Array | None:
        """The directions that would be unidentified if every group had caught as many animals.

        A shared f0 makes superpopulations differ exactly as the catches do. That fixes their size by
        accident, in models that say nothing of it.
        """
        if len(self._caught) == 1:
            return None

        def observables(points: Array) -> Array:
            reals = self._design.reals(points)
            reals["N"] = reals["N"] + self._caught.mean() - self._caught
            return self._observables(reals, np.ones(self._tally.caught.shape))

        return null_space(jacobian(observables, solution.generic, solution.cost))

    def _ever_present(self, solution: Solution) -> Array:
        return self._caught + self._design.reals(solution.maximum.point[None])["N"][0, 0]

    def _flows(self, reals: Reals) -> tuple[Array, Array, Array]:
        """Abundance, entries, and survival over each whole interval."""
        phi, ever_present = self._survival(reals), self._caught + reals["N"]
        entries = ever_present * reals["pent"]
        return (
            run_forward(ever_present[:, 0] - entries.sum(axis=1), phi, entries - self._tally.lost[:-1] * phi),
            entries,
            phi,
        )

    def _derive(self, name: str, reals: Reals) -> Array:
        (size, entries, phi), power = self._flows(reals), 1 / self._histories._intervals[:, None]
        if name in ("N", "B"):
            return size if name == "N" else entries
        if name == "B_gross":
            deaths = 1 - phi
            series = 1 + deaths / 2 + deaths**2 / 3
            return entries * np.where(np.abs(deaths.real) < 1e-4, series, -np.log(phi) / deaths)
        lam, phi = (size[:, 1:] / (size[:, :-1] - self._tally.lost[:-1])) ** power, phi**power
        return {"lam": lam, "gamma": phi / lam, "f": lam - phi}[name]

    def _drawn_strata(self, reals: Reals, rng: np.random.Generator) -> Array:
        """That of each animal caught. The superpopulation is rounded."""
        ever_present = np.rint(self._caught + reals["N"][0, 0]).astype(np.int64)
        seen = self._first_captures(reals)[0].sum(axis=0).clip(0, 1)
        return np.repeat(np.arange(len(self._strata)), rng.binomial(ever_present, seen))

    def _draw(self, reals: Reals, rng: np.random.Generator) -> Histories:
        """Captures are lost as often as at that occasion in the data."""
        stratum = self._drawn_strata(reals, rng)
        first = simulation.draw_categories(self._first_captures(reals)[0], stratum, rng)
        loss = simulation.loss_shares(self._tally.lost, self._tally.caught)
        caught, lost = simulation.draw_histories(first, stratum, self._survival(reals), reals["p"], loss, rng)
        return simulation.as_histories(self._histories, self._strata.example[stratum], caught, lost, self._columns)
