"""Every combination of some formulas, fitted and ranked."""

import itertools
import math
import warnings
from functools import partial
from typing import Any, NamedTuple

from ddml.core.estimator import estimate
from ddml.core.fit import Fit
from ddml.core.nesting import block_is_nested, embedded, have_one_form
from ddml.core.problem import Problem
from ddml.errors import ConvergenceWarning, DdmlWarning, ModelError, RangeWarning, ReliabilityWarning, listing, warn
from ddml.inference.parallel import Jobs, parallel_map
from ddml.models.base import FormulaModel, layout_options, results_of
from ddml.results.criteria import checked_c_hat
from ddml.results.hypotheses import require_comparable
from ddml.results.results import Results, fit_of, warn_of_doubts
from ddml.selection.model_set import ModelSet, checked_criterion, distinct_names, ranked

_MOST_MODELS = 10_000
# A fit that is this far below one nested in it is tried again; one that stays the second distance below is reported.
_SHORT, _CLEARLY_SHORT = 1e-5, 1e-3


class Outcome(NamedTuple):
    fit: Results | None
    error: Exception | None
    warnings: list[tuple[str, type[DdmlWarning]]]


def fit_set(
    model: type[FormulaModel],
    data: Any,
    *,
    criterion: str = "aicc",
    c_hat: float = 1.0,
    maxiter: int = 500,
    n_jobs: Jobs = 1,
    **options: Any,
) -> ModelSet:
    """Fit every combination of formulas, and rank the fits as `compare` does.

    A model that cannot be fitted is listed in the result's ``failed``. One that ends below a model nested in it
    is fitted again from that model's estimates. A terminal shows a progress bar.

    Parameters
    ----------
    model : class
        Such as `CJS` or `Pradel`.
    data : Histories
    criterion, c_hat
        As in `compare`.
    maxiter : int
        As in ``fit``.
    n_jobs : int or dask.distributed.Client
        The number of processes, or -1 for every core. It does not change the result.
    **options
        A list of formulas for each parameter that varies, and any other option of the model.

    Returns
    -------
    ModelSet

    Examples
    --------
    >>> import ddml
    >>> len(ddml.fit_set(ddml.CJS, ddml.load_sample(), phi=["~1", "~sex", "~Time"], p=["~1", "~sex"]).table)
    6
    """
    if not (isinstance(model, type) and issubclass(model, FormulaModel)):
        raise ModelError(
            "fit_set needs the class of a likelihood model first, as in fit_set(ddml.CJS, data, phi=[...])."
        )
    criterion = checked_criterion(criterion, checked_c_hat(c_hat))
    varied = _varied({name: value for name, value in options.items() if name not in layout_options(model)})
    combinations = [dict(zip(varied, texts, strict=True)) for texts in itertools.product(*varied.values())]
    outcomes = parallel_map(partial(_attempt, model, data, options, maxiter), combinations, n_jobs, "Models")
    for message, category in dict.fromkeys(one for outcome in outcomes for one in outcome.warnings):
        warn(message, category)
    fits = [outcome.fit for outcome in outcomes if outcome.fit is not None]
    if not fits:
        raise outcomes[0].error or ModelError("No model could be fitted.")
    failed = {
        " ".join(f"{name}({text})" for name, text in formulas.items() if text is not None): _reason(outcome.error)
        for formulas, outcome in zip(combinations, outcomes, strict=True)
        if outcome.error is not None
    }
    if failed:
        first = next(iter(failed.values()))
        warn(f"{len(failed)} model(s) failed, and are not ranked: {listing(failed, 3)}. {first}", ReliabilityWarning)
    require_comparable([fit_of(results) for results in fits])
    best = _in_order_of_nesting([fit_of(results) for results in fits], maxiter)
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        for fit in best:
            warn_of_doubts(fit)
    names = distinct_names(fit.problem.title for fit in best)
    fits = [results_of(results.model, fit) for results, fit in zip(fits, best, strict=True)]
    return ranked(dict(zip(names, fits, strict=True)), c_hat, criterion, failed)


def _varied(options: dict[str, Any]) -> dict[str, list[str | None]]:
    varied = {}
    for name, value in options.items():
        if isinstance(value, list | tuple) and all(text is None or isinstance(text, str) for text in value):
            if not value:
                raise ModelError(f"{name} is an empty list. Give at least one formula, such as '~1'.")
            varied[name] = list(value)
            if len({"".join(str(text).split()) for text in value}) < len(value):
                raise ModelError(f"{name} lists a formula twice, which would double its weight. Remove one.")
    if (count := math.prod(map(len, varied.values()))) > _MOST_MODELS:
        raise ModelError(f"That is {count} models, and the limit is {_MOST_MODELS}. Give fewer formulas.")
    return varied


def _attempt(
    model: type[FormulaModel], data: Any, options: dict[str, Any], maxiter: int, formulas: dict[str, Any]
) -> Outcome:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", DdmlWarning)
        # These describe a maximum, which may yet be replaced.
        warnings.simplefilter("ignore", ConvergenceWarning)
        warnings.simplefilter("ignore", RangeWarning)
        try:
            fit, error = model(data, **(options | formulas)).fit(maxiter=maxiter), None
        except Exception as raised:  # a user's own likelihood may raise anything
            fit, error = None, raised
    return Outcome(
        fit, error, [(str(one.message), one.category) for one in caught if issubclass(one.category, DdmlWarning)]
    )


def _reason(error: Exception) -> str:
    return str(error) if isinstance(error, ModelError) else f"{type(error).__name__}: {error}"


def _in_order_of_nesting(fits: list[Fit[Any]], maxiter: int) -> list[Fit[Any]]:
    """The fits, with none below one that is nested in it."""
    known: dict[tuple[str, str], bool] = {}

    def is_nested(small: Problem[Any], large: Problem[Any]) -> bool:
        # The models share all other options, so two formulas need to be compared only once.
        if not have_one_form(small, large):
            return False
        for name, block in large.design.blocks.items():
            other = small.design.blocks[name]
            if (key := (other.spec.title, block.spec.title)) not in known:
                known[key] = block_is_nested(other, block)
            if not known[key]:
                return False
        return True

    fits, order = list(fits), sorted(range(len(fits)), key=lambda index: len(fits[index].problem.design.names))
    for index in order:
        fit = fits[index]
        floor = fit.llf + _SHORT if fit.converged else -math.inf
        higher = [
            other
            for other in fits
            if other.llf > floor
            and other is not fit
            and len(other.problem.design.names) <= len(fit.problem.design.names)
        ]
        nested = (
            other for other in sorted(higher, key=lambda other: -other.llf) if is_nested(other.problem, fit.problem)
        )
        if (neighbour := next(nested, None)) is not None:
            fits[index] = _from_neighbour(fit, neighbour, maxiter)
    return fits


def _from_neighbour(fit: Fit[Any], neighbour: Fit[Any], maxiter: int) -> Fit[Any]:
    maximum = neighbour.solution.maximum
    for point in (maximum.inside, maximum.point):
        try:
            again = estimate(fit.problem, embedded(neighbour.problem, point, fit.problem), maxiter)
        except ModelError:
            continue
        fit = max(fit, again, key=lambda other: other.llf + _SHORT * other.converged)
        if fit.converged and fit.llf > neighbour.llf - _SHORT:
            break
    if fit.llf < neighbour.llf - _CLEARLY_SHORT:
        warn(
            f"{fit.problem.title} ends below {neighbour.problem.title}, which is nested in it, so it is ranked "
            "too low.",
            ConvergenceWarning,
        )
    return fit
