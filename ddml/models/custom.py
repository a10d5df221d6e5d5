"""Models whose likelihood a user writes."""

from abc import abstractmethod
from collections.abc import Callable
from typing import Any, ClassVar, cast

import numpy as np

from ddml.arrays import Array
from ddml.data.histories import Histories
from ddml.design.design import Reals
from ddml.design.parameter import POSITIVE_LINKS, Parameter
from ddml.errors import ModelError, choices
from ddml.inference.newton import Objective
from ddml.inference.numerical import with_gradient, with_jacobian
from ddml.likelihoods.by_history import Distinct
from ddml.likelihoods.saturated import saturated_likelihood
from ddml.likelihoods.terms import Evaluation
from ddml.models.base import DesignData, Fixed, FormulaModel, Links, TimeCovariates
from ddml.models.boundaries import pull_kernel
from ddml.models.starts import GENERIC, Rough

_TIMINGS = ("start", "end", "occasion", "none")


class CustomModel(FormulaModel):
    """The base of a model of your own. Name its parameters, and write the log chance of each history.

    It then has formulas, fixed values, links, random effects, estimates, profiles, predictions, sandwich errors and
    model sets. Derivatives come from numdifftools. The constructor takes a formula for each parameter, and the
    other options of `CJS`.

    Attributes
    ----------
    parameters : dict
        For each name, what its ``time`` is: each interval's ``"start"`` or ``"end"``, each ``"occasion"``, or
        ``"none"``. A parameter called ``p`` is 0 where a history has a dot.
    positive : tuple of str
        The parameters that are positive numbers, with a log link. The others are chances, with a logit link.
    conditions_on_release : bool
        Whether chances are given the first release, as in `CJS`; the default. If not, they are given that the
        animal is caught at all, as in `Pradel`.
    family : str, optional
        ``"CJS"`` or ``"Pradel"``, if the likelihood may be ranked with theirs.

    Examples
    --------
    >>> import ddml, numpy as np
    >>> class Return(ddml.CustomModel):
    ...     '''The chance that an animal is ever seen again.'''
    ...     parameters = {"again": "none"}
    ...     def log_chances(self, caught, lost, *, again):
    ...         return np.log(np.where(caught.sum(axis=1) > 1, again[:, 0], 1 - again[:, 0]))
    >>> Return(ddml.load_sample(), again="~sex").fit().params.index.tolist()
    ['again.Intercept', 'again.sex[T.Male]']
    """

    parameters: ClassVar[dict[str, str]] = {}
    positive: ClassVar[tuple[str, ...]] = ()
    conditions_on_release: ClassVar[bool] = True
    family: ClassVar[str | None] = None
    _IS_ANALYTIC = False

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        for name, timing in cls.parameters.items():
            if timing not in _TIMINGS:
                raise ModelError(f"{cls.__name__}.parameters[{name!r}] is {timing!r}. {choices(timing, _TIMINGS)}")
        for name in cls.positive:
            if name not in cls.parameters:
                raise ModelError(f"{cls.__name__}.positive names {name!r}. {choices(name, cls.parameters)}")
        cls._PARAMETERS = tuple(
            Parameter(name, cast(Any, timing), is_chance=False, links=POSITIVE_LINKS)
            if name in cls.positive
            else Parameter(name, cast(Any, timing), is_detection=name == "p")
            for name, timing in cls.parameters.items()
        )
        cls._CONDITIONS_ON_RELEASE, cls._FAMILY = cls.conditions_on_release, cls.family or cls.__name__

    def __init__(
        self,
        data: Histories,
        *,
        time_covariates: TimeCovariates = None,
        fixed: Fixed = None,
        links: Links = None,
        design: DesignData = None,
        **formulas: str,
    ) -> None:
        title = type(self).__name__
        if not self.parameters:
            raise ModelError(
                f"{title} has no parameters. Set them in the class, as in parameters = {{'phi': 'start'}}."
            )
        for name in formulas:
            if name not in self.parameters:
                raise TypeError(f"{title} has no parameter or option {name!r}. {choices(name, self.parameters)}")
        super().__init__(data, dict.fromkeys(self.parameters, "~1") | formulas, time_covariates, fixed, links, design)
        if self._strata.sought is not None and "p" not in self.parameters:
            raise ModelError(f"The histories have dots, which set p to 0, but {title} has no parameter called p.")
        self._seen = self._distinct()

    def _require_information(self) -> None:
        super()._require_information()
        with np.errstate(all="ignore"):
            start = self._design.coordinates_near(self._start_values(GENERIC))
            greatest = self._log_chances(self._design.reals(start[None]), self._seen).max()
        if greatest > 1e-9:
            raise ModelError(
                f"{type(self).__name__}.log_chances gave {greatest:.3g}, which is above 0. Return the log of each "
                "chance."
            )

    @abstractmethod
    def log_chances(self, caught: Array, lost: Array, **values: Any) -> Array:
        """The log chance of each distinct history.

        Parameters
        ----------
        caught : array of bool
            By (history, occasion).
        lost : array of bool
            Whether each animal was not released at its last capture.
        **values : arrays
            Each parameter's real value, by (history, its time). Values before an animal's first capture may be
            arbitrary. Rates are not raised to the length of an interval: ``self.histories.intervals`` has those.
        """

    def _log_chances(self, reals: Reals, histories: Distinct) -> Array:
        rows = []
        for member in range(len(next(iter(reals.values())))):
            values = {name: own[member].T[histories.stratum] for name, own in reals.items()}
            rows.append(np.asarray(self.log_chances(histories.caught.copy(), histories.lost.copy(), **values), float))
            if rows[-1].shape != histories.animals.shape:
                raise ModelError(
                    f"{type(self).__name__}.log_chances gave the shape {rows[-1].shape}. Return one number for each "
                    f"of the {len(histories.animals)} histories."
                )
        return np.array(rows)

    def _objective(self) -> Objective:
        design = self._design
        likelihood = with_gradient(
            lambda point: self._log_chances(design.reals(point[None]), self._seen)[0] @ self._seen.animals
        )
        free = {name: block.to_cells(np.ones((1, block.n_free)))[0] for name, block in design.blocks.items()}

        def function(points: Array, barrier: float) -> tuple[Array, Array]:
            values, gradients = likelihood(points)
            if not barrier:
                return values, gradients
            extra = design.evaluate(pull_kernel(design, {name: barrier * own for name, own in free.items()}), points)
            return values + extra[0], gradients + extra[1]

        # A cost of 1 keeps a complex step in one batch, so that the Hessian is taken once.
        return Objective(function, 1)

    def _differentiable(self, function: Callable[[Array], Array]) -> Callable[[Array], Array]:
        return with_jacobian(function)

    def _observables(self, reals: Reals, released: Array) -> Array:
        return self._log_chances(reals, self._seen)

    def _start_values(self, rough: Rough) -> dict[str, Array | float]:
        known = {"phi": rough.phi, "p": rough.p}
        return {name: 1.0 if name in self.positive else known.get(name, 0.6) for name in self.parameters}

    def _saturated_llf(self) -> float:
        data = self._histories
        return saturated_likelihood(data._caught, data._freq, self._multinomials(), with_losses=self.family == "Pradel")

    def _loss_chances(self, reals: Reals) -> Array:
        return np.zeros((1, *self._tally.lost[:-1].shape))

    def _kernel(self, reals: Reals, barrier: float) -> Evaluation:
        raise NotImplementedError("A user's likelihood has no gradient in its real values.")

    def _draw(self, reals: Reals, rng: np.random.Generator) -> Histories:
        raise ModelError(f"{type(self).__name__} gives only a likelihood, so it cannot be simulated or bootstrapped.")
