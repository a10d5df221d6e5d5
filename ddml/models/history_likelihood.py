"""What each likelihood of capture histories must state, and what follows from that."""

from abc import abstractmethod
from collections.abc import Callable
from typing import ClassVar

import numpy as np

from ddml.arrays import Array
from ddml.data.factors import distinct_rows, row_keys
from ddml.data.histories import Histories
from ddml.data.tallies import Tally
from ddml.design.design import Reals
from ddml.design.strata import Strata, stratify
from ddml.inference.complex_step import jacobian
from ddml.inference.newton import Objective
from ddml.likelihoods.by_history import Distinct
from ddml.likelihoods.terms import Evaluation, over_intervals
from ddml.models.likelihood import CoefficientModel
from ddml.models.starts import Rough


class HistoryLikelihood(CoefficientModel):
    _CONDITIONS_ON_RELEASE: ClassVar[bool] = False
    _IS_ANALYTIC: ClassVar[bool] = True  # whether its functions take complex numbers
    histories: Histories
    _columns: list[str]  # those of the data that tell its classes of animals apart
    _strata: Strata
    _tally: Tally

    @abstractmethod
    def _kernel(self, reals: Reals, barrier: float) -> Evaluation:
        """The log-likelihood, and its gradient in each parameter."""

    @abstractmethod
    def _observables(self, reals: Reals, released: Array) -> Array:
        """Expected statistics that determine the data's distribution, given where animals are released."""

    @abstractmethod
    def _log_chances(self, reals: Reals, histories: Distinct) -> Array:
        """The log chance of each history within its multinomial, losses included."""

    @abstractmethod
    def _loss_chances(self, reals: Reals) -> Array:
        """The chance that a capture is a loss, by (batch, occasion but the last, class)."""

    @abstractmethod
    def _start_values(self, rough: Rough) -> dict[str, Array | float]:
        """A real value of each parameter, in line with these rates."""

    @abstractmethod
    def _saturated_llf(self) -> float: ...

    @abstractmethod
    def _draw(self, reals: Reals, rng: np.random.Generator) -> Histories: ...

    @property
    def _n_params_outside_histories(self) -> int:
        """The parameters that the chances of histories do not use, less any that they use besides."""
        return 0

    def _survival(self, reals: Reals) -> Array:
        """Survival over each whole interval."""
        return over_intervals(reals["phi"], self.histories._intervals)[0]

    def _objective(self) -> Objective:
        def function(points: Array, barrier: float) -> tuple[Array, Array]:
            return self._design.evaluate(lambda reals: self._kernel(reals, barrier), points)

        return Objective(function, self._design.n_cells)

    def _differentiable(self, function: Callable[[Array], Array]) -> Callable[[Array], Array]:
        """A function of the likelihood, in a form that takes a complex step."""
        return function

    def _multinomials(self) -> Array:
        """A code for each row of the data. Rows with one code are draws from one distribution of histories."""
        if not self._CONDITIONS_ON_RELEASE:
            return self._strata.code
        data = self.histories
        return stratify(data, [*data.groups, *self._columns], True, data._dots(after_first=True)).code

    def _distinct(self) -> Distinct:
        data = self.histories
        lost = (data._freq < 0) & ~data._caught[:, -1]
        kind, rows = distinct_rows([self._multinomials(), row_keys(~data._caught), lost], len(lost), sort=True)
        count = np.bincount(kind, np.abs(data._freq)).astype(np.int64)
        return Distinct(rows, count, data._caught[rows], lost[rows], self._strata.code[rows])

    def _scores(self, point: Array) -> tuple[Array, Array]:
        """The gradient for each kind of animal, and how many there are of it."""
        histories = self._distinct()
        function = self._differentiable(lambda points: self._log_chances(self._design.reals(points), histories))
        return jacobian(function, point, histories.caught.size if self._IS_ANALYTIC else 1), histories.animals
