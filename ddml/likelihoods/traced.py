"""Gradients by autograd, for the small terms that join hand-written kernels together.

Each function here is analytic, so its traced gradient takes a complex step as a hand-written one does.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from autograd import make_vjp
from autograd.extend import defvjp, primitive
from scipy import special

from ddml.arrays import Array
from ddml.likelihoods.terms import Evaluation, over_intervals, run_backward, run_forward

# Above this, a difference of digammas loses more digits than its limit does.
_HUGE = 1e6


def differentiated(function: Callable[[dict[str, Any]], Any], values: dict[str, Array]) -> Evaluation:
    """A log-likelihood for each batch member, and its gradient in each of the values."""
    pull, llf = make_vjp(function)(values)
    return llf.real, pull(np.ones_like(llf))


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


defvjp(compounded, lambda _, rate, intervals: lambda gradient: gradient * over_intervals(rate, intervals)[1])
defvjp(log1p, lambda _, x: lambda gradient: gradient / (1 + x))
defvjp(log_orderings, lambda _, f0, caught: lambda gradient: gradient * orderings_slope(f0, caught))
defvjp(
    recurrence,
    None,
    lambda series, first, factor, addend: lambda gradient: _onward(gradient, factor) * series[:, :-1],
    lambda series, first, factor, addend: lambda gradient: _onward(gradient, factor),
)
