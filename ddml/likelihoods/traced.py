"""Gradients by autograd, for the small terms that join hand-written kernels together.

Each function here is analytic, so its traced gradient takes a complex step as a hand-written one does.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from autograd import make_vjp
from autograd.extend import defvjp, defvjp_argnums, primitive
from autograd.tracer import getval
from scipy import special

from ddml.arrays import Array
from ddml.likelihoods.terms import Evaluation, log_term, over_intervals, run_backward, run_forward

# Above this, a difference of digammas loses more digits than its limit does.
_HUGE = 1e6


def differentiated(function: Callable[[dict[str, Any]], Any], values: dict[str, Array]) -> Evaluation:
    """A log-likelihood for each batch member, and its gradient in each of the values."""
    pull, llf = make_vjp(function)(values)
    return llf.real, pull(np.ones_like(llf))


def by_hand(function: Callable[..., tuple[Array, Callable[[Array], Sequence[Array]]]], *inputs: Any) -> Any:
    """Trace a function that gives its value, and the way from a gradient in that to those in its inputs."""
    return _attached(*function(*map(getval, inputs)), *inputs)


def pulled(values: Any, gradient: Array) -> Any:
    """A term of 0 with this gradient, which continues a hand-written pass."""
    return by_hand(lambda plain: (np.zeros(len(plain), plain.dtype), lambda weights: [gradient + 0 * plain]), values)


def weighted_log(count: Array, chance: Any, barrier: float = 0.0) -> Any:
    """`log_term`, as one of the terms that are added to make a log-likelihood. It takes a stack's counts too."""

    def function(plain: Array) -> tuple[Array, Callable[[Array], list[Array]]]:
        if np.ndim(count) == 4:
            llf, gradient = log_term(count, plain, barrier)
        else:
            llf, gradient = log_term(np.reshape(count, (1, -1)), plain.reshape(len(plain), 1, -1), barrier)
        return llf + np.zeros(len(plain), plain.dtype), lambda weights: [gradient.reshape(plain.shape)]

    return by_hand(function, chance)


def product(factors: Any, axis: int) -> Any:
    """Unlike autograd's own, its gradient holds where a factor is 0."""

    def function(plain: Array) -> tuple[Array, Callable[[Array], list[Array]]]:
        plain = np.moveaxis(plain, axis, 0)
        before, after = np.ones_like(plain), np.ones_like(plain)
        for position in range(1, len(plain)):
            before[position] = before[position - 1] * plain[position - 1]
            after[-position - 1] = after[-position] * plain[-position]
        return before[-1] * plain[-1], lambda gradient: [np.moveaxis(before * after * gradient, 0, axis)]

    return by_hand(function, factors)


def linear(matrix: Any, values: Any) -> Any:
    """A sparse matrix times each member of a batch."""
    return by_hand(lambda plain: ((matrix @ plain.T).T, lambda gradient: [(matrix.T @ gradient.T).T]), values)


def running_product(factors: Any) -> Any:
    """1, and then the product of the factors up to each time."""
    return recurrence(1.0, factors, np.broadcast_to(0.0, factors.shape))


@primitive
def _attached(value: Array, pull: Callable[[Array], Sequence[Array]], *inputs: Array) -> Array:
    return value


def _pull_attached(positions: Sequence[int], value: Array, arguments: Sequence[Any], keywords: Any) -> Any:
    def pull(gradient: Array) -> tuple[Array, ...]:
        gradients = arguments[1](gradient)
        return tuple(gradients[position - 2] for position in positions)

    return pull


@primitive
def compounded(rate: Array, intervals: Array) -> Array:
    """A rate per unit of time, over each whole interval."""
    return over_intervals(rate, intervals)[0]


@primitive
def recurrence(first: float, factor: Array, addend: Array) -> Array:
    return run_forward(first, factor, addend)


@primitive
def log1p(x: Array) -> Array:
    # numpy's complex log1p forms 1 + x first, and so loses small x.
    value = np.log1p(x.real)
    return value + 1j * x.imag / (1 + x.real) if np.iscomplexobj(x) else value


@primitive
def log_orderings(f0: Array, caught: Array) -> Array:
    """The log of (caught + f0)! / f0!"""
    some = np.maximum(caught, 1)
    value = np.where(caught > 0, special.gammaln(some) - special.betaln(f0.real + 1, some), 0.0)
    return value + 1j * f0.imag * orderings_slope(f0.real, caught) if np.iscomplexobj(f0) else value


def orderings_slope(f0: Array, caught: Array) -> Array:
    low, high = f0.real + 1, f0.real + caught + 1
    slope = np.where(low < _HUGE, special.digamma(high) - special.digamma(low), np.log1p(caught / (low - 0.5)))
    if np.iscomplexobj(f0):
        exact = special.zeta(2, high) - special.zeta(2, low)
        slope = slope + 1j * f0.imag * np.where(low < _HUGE, exact, -caught / (low - 0.5) / (high - 0.5))
    return slope


def _onward(gradient: Array, factor: Array) -> Array:
    return run_backward(gradient[:, -1], factor, gradient[:, :-1])[:, 1:]


defvjp_argnums(_attached, _pull_attached)
defvjp(compounded, lambda _, rate, intervals: lambda gradient: gradient * over_intervals(rate, intervals)[1])
defvjp(log1p, lambda _, x: lambda gradient: gradient / (1 + x))
defvjp(log_orderings, lambda _, f0, caught: lambda gradient: gradient * orderings_slope(f0, caught))
defvjp(
    recurrence,
    None,
    lambda series, first, factor, addend: lambda gradient: _onward(gradient, factor) * series[:, :-1],
    lambda series, first, factor, addend: lambda gradient: _onward(gradient, factor),
)
