"""Animals that differ for life in ways that are not recorded: what CJS, Pradel and POPAN then share.

The chance of a history is its mean over *kinds* of animal: two hidden classes, or the nodes of a quadrature. Arrays
with kinds have them in the batch axis, so that the kernels of a single kind serve.
"""

from abc import abstractmethod
from collections.abc import Mapping
from functools import cached_property
from typing import Any

import autograd.numpy as anp
import numpy as np

from ddml.arrays import Array
from ddml.design.design import Reals
from ddml.errors import ModelError
from ddml.likelihoods.by_history import Distinct
from ddml.likelihoods.hidden import Segments
from ddml.likelihoods.terms import Evaluation
from ddml.likelihoods.traced import differentiated, linear, log_sum_exp
from ddml.models import simulation
from ddml.models.layout import names_mixture
from ddml.models.mixture import TwoClasses, apart
from ddml.models.starts import Rough

# A kind of animal may be unable to give a history that another gives.
_TINY = 1e-200


class Heterogeneous(TwoClasses):
    _HAS_TRAP_RESPONSE = False

    @classmethod
    def _applies(cls, data: Any, keywords: Mapping[str, Any]) -> bool:
        return names_mixture(data, keywords)

    @abstractmethod
    def _traced_llf(self, reals: Reals, barrier: float) -> Any: ...

    def _require_information(self) -> None:
        super()._require_information()
        if walled := [name for name, block in self._design.blocks.items() if block.has_walls]:
            raise ModelError(
                f"With hidden differences, the link of {walled[0]} must keep it in range. Use its default."
            )

    @cached_property
    def _seen(self) -> Distinct:
        return self._distinct()

    @cached_property
    def _segments(self) -> Segments:
        return Segments.of(self._seen.caught * 1, self._seen.lost, self._seen.stratum, 1, len(self._strata))

    @property
    def _n_kinds(self) -> int:
        return 2

    @property
    def _cost(self) -> int:
        return self._n_kinds * max(
            self._tally.caught.size * (self._segments.cohorts.slot.max(initial=0) + 1) // 4, len(self._seen.row)
        )

    def _by_kind(self, reals: Reals) -> tuple[Reals, Any]:
        """The real values by (batch x kind, time, class), and the share of each kind by (batch, kind, class)."""
        n_classes, kinds = len(self._strata), {}
        for name, values in reals.items():
            own = anp.reshape(values, (*values.shape[:2], -1, n_classes)) * np.ones((2, 1))
            kinds[name] = anp.reshape(anp.swapaxes(own, 1, 2), (-1, values.shape[1], n_classes))
        return kinds, anp.concatenate([reals["pi"], 1 - reals["pi"]], axis=1)

    def _total(self, values: Any, shares: Any) -> Any:
        """The mean over the kinds."""
        return anp.sum(anp.reshape(values, (*shares.shape[:2], *values.shape[1:])) * shares[:, :, None], axis=1)

    def _log_mean(self, kinds: Reals, shares: Any, firsts: Any = None) -> Any:
        """The log chance of each distinct history, but for its losses. `firsts` weigh each time of first capture."""
        phi, seen = self._survival(kinds)[..., None], self._seen
        chances = self._segments.chances(phi[..., None], 1 - phi, kinds["p"][:, -phi.shape[1] :, :, None])
        logs = linear(self._segments.uses, anp.log(chances + _TINY))
        if firsts is not None:
            logs = logs + anp.log(firsts[:, seen.caught.argmax(axis=1), seen.stratum] + _TINY)
        return log_sum_exp(anp.reshape(logs, (*shares.shape[:2], -1)) + anp.log(shares[:, :, seen.stratum] + _TINY), 1)

    def _kernel(self, reals: Reals, barrier: float) -> Evaluation:
        evaluation = differentiated(lambda own: self._traced_llf(own, barrier), reals)
        return self._kept_inside(evaluation, reals, barrier, reals)

    def _observables(self, reals: Reals, released: Array) -> Array:
        return self._log_chances(reals, self._seen)

    def _start_values(self, rough: Rough) -> dict[str, Array | float]:
        starts = super()._start_values(rough) | {"pi": 0.5}
        return {name: apart(starts.get(name, 0.7), block) for name, block in self._design.blocks.items()}

    def _side_by_side(self, values: Array) -> Array:
        """For a batch of one: from (kind, time, class) to (1, time, kind x class)."""
        return values.swapaxes(0, 1).reshape(1, values.shape[1], -1)

    def _drawn_from_firsts(
        self, kinds: Reals, firsts: Array, stratum: Array, loss: Array, rng: np.random.Generator
    ) -> tuple[Array, Array]:
        """Captures and losses of animals in these classes. `firsts` are relative numbers by (kind, time, class)."""
        kind, first = np.divmod(
            simulation.draw_categories(firsts.reshape(-1, len(self._strata)), stratum, rng), firsts.shape[1]
        )
        phi, p = (self._side_by_side(own) for own in (self._survival(kinds), kinds["p"]))
        return simulation.draw_histories(first, kind * len(self._strata) + stratum, phi, p, np.tile(loss, 2), rng)
