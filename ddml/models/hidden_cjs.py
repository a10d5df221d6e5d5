"""CJS with two hidden classes (Pledger, Pollock and Norris 2003), or normal deviations of each animal."""

import copy
import itertools
from collections.abc import Iterator, Mapping
from functools import cached_property
from typing import Any, ClassVar

import autograd.numpy as anp
import numpy as np
import pandas as pd

from ddml.arrays import Array
from ddml.data.histories import Histories
from ddml.design.design import Reals
from ddml.design.formula import Formula
from ddml.design.links import LINKS
from ddml.design.parameter import PI, Parameter
from ddml.design.specification import per_animal
from ddml.errors import DdmlWarning, ModelError, ReliabilityWarning
from ddml.inference.solution import Quantity, Solution
from ddml.inference.status import Range
from ddml.likelihoods.by_history import Distinct, log_fates
from ddml.models import simulation
from ddml.models.cjs import CJS
from ddml.models.heterogeneity import Heterogeneous
from ddml.models.results import Results

# The trapezoid rule on a normal density is more exact than Gauss's where an animal's own likelihood is narrow.
_REACH, _SPACINGS = 5.0, {1: 0.25, 2: 0.5}


class MixtureCJS(Heterogeneous, CJS, special_case_of=CJS):
    _PARAMETERS = (*CJS._PARAMETERS, PI)
    _WITH_MIXTURE: ClassVar[tuple[str, ...]] = ("phi", "p")

    def _traced_llf(self, reals: Reals, barrier: float) -> Any:
        return anp.dot(self._log_mean(*self._by_kind(reals)), self._seen.animals)

    def _log_chances(self, reals: Reals, histories: Distinct) -> Array:
        return self._log_mean(*self._by_kind(reals)) + log_fates(histories, self._loss_chances(reals), from_first=False)

    def _draw(self, reals: Reals, rng: np.random.Generator) -> Histories:
        (kinds, shares), (source, first, lost), data = self._by_kind(reals), self._releases(), self._histories
        stratum = self._strata.code[source]
        stratum = stratum + len(self._strata) * simulation.draw_categories(shares[0], stratum, rng)
        phi = self._side_by_side(self._survival(kinds))
        p = self._side_by_side(kinds["p"])
        loss = np.tile(self._loss_shares, self._n_kinds)
        caught, lost = simulation.draw_recaptures(first, stratum, phi, p, loss, lost, rng)
        return simulation.as_histories(data, source, caught, lost, data._covariates)


class IndividualCJS(MixtureCJS, special_case_of=CJS):
    """The deviations are on the logit scale, and independent for phi and p."""

    _PARAMETERS = (
        *CJS._PARAMETERS,
        *(Parameter(f"sd_{name}", "none", is_chance=False, links=("log",)) for name in ("phi", "p")),
    )
    _WITH_MIXTURE = ()
    _WITH_INDIVIDUAL_EFFECT = ("phi", "p")
    _DERIVED = ("sd",)

    _fineness = 1

    @classmethod
    def _applies(cls, data: Any, keywords: Mapping[str, Any]) -> bool:
        return bool(_varied(data, keywords))

    def __init__(self, data: Histories, **options: Any) -> None:
        self._terms = _varied(data, options)
        self._further_formulas = {f"sd_{name}": "~1" for name in self._terms}
        super().__init__(data, **options)
        for name in self._terms:
            if self._design.blocks[name].spec.link != "logit":
                raise ModelError(f"A random effect of each animal needs the logit link. Leave {name} out of links.")

    @property
    def _shown_parameters(self) -> list[str]:
        return ["phi", "p"]

    @cached_property
    def _nodes(self) -> Array:
        """By (kind, parameter)."""
        spacing = _SPACINGS[len(self._terms)] / self._fineness
        grid = np.array(
            list(itertools.product(np.arange(-_REACH, _REACH + spacing / 2, spacing), repeat=len(self._terms)))
        )
        return grid[(grid**2).sum(axis=1) <= _REACH**2]

    @property
    def _n_kinds(self) -> int:
        return len(self._nodes)

    def _by_kind(self, reals: Reals) -> tuple[Reals, Any]:
        kinds, nodes = {}, dict(zip(self._terms, self._nodes.T[:, :, None, None], strict=True))
        for name in ("phi", "p"):
            own = reals[name][:, None] * np.ones((self._n_kinds, 1, 1))
            if name in nodes:
                odds = anp.exp(
                    reals[f"sd_{name}"][:, None] * nodes[name] * np.isnan(self._design.blocks[name].fixed_cells())
                )
                own = own * odds / (1 - own + own * odds)
            kinds[name] = anp.reshape(own, (-1, *own.shape[2:]))
        weights = np.exp(-(self._nodes**2).sum(axis=1) / 2)
        return kinds, np.broadcast_to(
            (weights / weights.sum())[:, None], (len(reals["p"]), self._n_kinds, len(self._strata))
        )

    def _quantity(self, name: str, solution: Solution) -> Quantity:
        if name != "sd":
            return super()._quantity(name, solution)
        labels = pd.DataFrame(self._terms.items(), columns=["parameter", "term"])

        def sds(points: Array) -> Array:
            return np.column_stack([self._design.rows(f"sd_{own}", points)[:, 0] for own in self._terms])

        return Quantity(labels, sds, Range(), LINKS["log"])

    def _problems(self, results: Results) -> Iterator[tuple[type[DdmlWarning], str]]:
        finer, point = copy.copy(self), results._solution.maximum.point
        finer.__dict__.pop("_nodes", None)
        finer._fineness = 2
        if not (error := abs(finer._objective()(point)[0] - self._objective()(point)[0])) < 0.02:
            yield (
                ReliabilityWarning,
                f"Animals differ so much that the quadrature is off by {error:.2f} in log-likelihood. Try mixture.",
            )

    def _notes(self, results: Results) -> list[str]:
        return ["Rates are those of the median animal. estimates('sd') gives the deviations between animals."]


def _varied(data: Any, keywords: Mapping[str, Any]) -> dict[str, str]:
    """For each parameter with a random effect of each animal, the name that the formula gives it."""
    texts = {name: text for name in ("phi", "p") if isinstance(text := keywords.get(name), str) and "|" in text}
    if not isinstance(data, Histories):
        return {}
    return {
        name: term
        for name, text in texts.items()
        if (term := Formula(text, name, False, per_animal(data)).individual_term)
    }
