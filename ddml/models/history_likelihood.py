"""What each likelihood of capture histories must state, and what follows from that."""

from abc import abstractmethod
from collections.abc import Callable, Iterable
from typing import ClassVar

import numpy as np

from ddml.arrays import Array
from ddml.data.factors import distinct_rows, row_keys
from ddml.data.histories import Histories
from ddml.data.tallies import first_and_last
from ddml.design.design import Reals
from ddml.design.strata import stratify
from ddml.inference.complex_step import jacobian
from ddml.inference.newton import Objective
from ddml.likelihoods.by_history import Distinct, possible_histories
from ddml.likelihoods.terms import Evaluation
from ddml.likelihoods.traced import compounded
from ddml.models.boundaries import pull_kernel
from ddml.models.layout import LaidOut
from ddml.models.likelihood import CoefficientModel
from ddml.models.starts import Rough


class HistoryLikelihood(LaidOut, CoefficientModel):
    _IS_ANALYTIC: ClassVar[bool] = True  # whether its functions take complex numbers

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

    def _release_patterns(self) -> tuple[Array, Array]:
        """Where animals might be released, and where they were, in the form that `_observables` takes."""
        return self._strata.can_release(self._histories.n_occasions), self._tally.released > 0

    def _survival(self, reals: Reals) -> Array:
        """Survival over each whole interval."""
        return compounded(reals["phi"], self._histories._intervals)

    def _objective(self) -> Objective:
        def function(points: Array, barrier: float) -> tuple[Array, Array]:
            return self._design.evaluate(lambda reals: self._kernel(reals, barrier), points)

        return Objective(function, self._cost)

    @property
    def _cost(self) -> int:
        return self._design.n_cells

    @property
    def _has_rivals(self) -> bool:
        """Whether it often has several maxima, even with ample data."""
        return False

    @property
    def _has_sandwich(self) -> bool:
        """Whether the likelihood is a sum over animals."""
        return True

    def _require_expected_counts(self) -> None:
        """Refuse if the chances of histories leave something out."""

    @property
    def _observed(self) -> Histories:
        """The histories in all their detail, row for row as in `_histories`."""
        return self._histories

    def _kept_inside(self, evaluation: Evaluation, reals: Reals, barrier: float, names: Iterable[str]) -> Evaluation:
        """A traced kernel's result with a barrier on these parameters, since it has no empty cells to hold one."""
        if not barrier:
            return evaluation
        blocks = {name: self._design.blocks[name] for name in names}
        pulls = {name: barrier * block.to_cells(np.ones((1, block.n_free)))[0] for name, block in blocks.items()}
        llf, gradient = pull_kernel(self._design, pulls)(reals)
        return evaluation[0] + llf, {name: own + gradient.get(name, 0.0) for name, own in evaluation[1].items()}

    def _differentiable(self, function: Callable[[Array], Array]) -> Callable[[Array], Array]:
        """A function of the likelihood, in a form that takes a complex step."""
        return function

    def _multinomials(self) -> Array:
        """A code for each row of the data. Rows with one code are draws from one distribution of histories."""
        if not self._CONDITIONS_ON_RELEASE:
            return self._strata.code
        data = self._histories
        return stratify(data, [*data.groups, *self._columns], True, data._dots(after_first=True)).code

    def _lost(self) -> Array:
        """The rows of the data whose loss the likelihood knows of."""
        return (self._observed._freq < 0) & ~self._observed._caught[:, -1]

    def _distinct(self) -> Distinct:
        data, lost = self._histories, self._lost()
        symbols = row_keys(~(self._observed._symbols * self._observed._caught))
        kind, rows = distinct_rows([self._multinomials(), symbols, lost], len(lost), sort=True)
        count = np.bincount(kind, np.abs(data._freq)).astype(np.int64)
        return Distinct(rows, count, data._caught[rows], lost[rows], self._strata.code[rows])

    def _n_possible(self, histories: Distinct, reals: Reals) -> Array:
        """How many histories each could have been."""
        counts = possible_histories(self._fixed_captures(), self._loss_chances(reals)[0], self._capture_kinds)
        if not self._CONDITIONS_ON_RELEASE:
            return counts[0, histories.stratum]
        return 1 + counts[first_and_last(histories.caught)[0] + 1, histories.stratum] * ~histories.ends_at_first

    @property
    def _capture_kinds(self) -> Array | float:
        """In how many ways an animal can be caught at each occasion."""
        return 1.0

    def _fixed_captures(self) -> Array:
        """The fixed values of p by (occasion, class), and NaN where there are none."""
        p = np.full(self._tally.caught.shape, np.nan)
        if (block := self._design.blocks.get("p")) and not block.spec.variables.variants.levels:
            p[block.spec.variables.occasions] = block.fixed_cells()[:, -self._strata.n_classes :]
        return p

    def _scores(self, point: Array) -> tuple[Array, Array]:
        """The gradient for each kind of animal, and how many there are of it."""
        histories = self._distinct()
        function = self._differentiable(lambda points: self._log_chances(self._design.reals(points), histories))
        return jacobian(function, point, histories.caught.size if self._IS_ANALYTIC else 1), histories.animals
