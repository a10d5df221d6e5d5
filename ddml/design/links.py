"""Links between linear predictors and real parameters. `values` and `slope` accept complex numbers."""

import numpy as np

from ddml.arrays import Array


class Link:
    """The identity link, and the base of the others."""

    name = "identity"
    lowest, highest = -np.inf, np.inf
    needs_predictors = False  # for its slope, besides the values

    def predictors(self, values: Array) -> Array:
        return values

    def values(self, predictors: Array) -> Array:
        return predictors

    def slope(self, predictors: Array, values: Array) -> Array:
        return np.ones_like(values)

    def pull_back(self, predictors: Array, values: Array, gradient: Array) -> Array:
        """A gradient in the values, as one in the predictors."""
        return gradient * self.slope(predictors, values)

    def interval(self, values: Array, margin: Array) -> tuple[Array, Array]:
        """values +/- margin, made on the link scale and carried back."""
        centre = self.predictors(values)
        reach = margin / self.slope(centre, values)
        return self._end(centre - reach), self._end(centre + reach)

    def _end(self, predictors: Array) -> Array:
        return self.values(predictors)


class Log(Link):
    name = "log"
    lowest = 0.0

    def predictors(self, values: Array) -> Array:
        return np.log(values)

    def values(self, predictors: Array) -> Array:
        return np.exp(predictors)

    def slope(self, predictors: Array, values: Array) -> Array:
        return values


class Logit(Link):
    name = "logit"
    lowest, highest = 0.0, 1.0

    def predictors(self, values: Array) -> Array:
        return np.log(values / (1 - values))

    def values(self, predictors: Array) -> Array:
        return 1 / (1 + np.exp(-_within(predictors, -300.0, 35.0)))

    def slope(self, predictors: Array, values: Array) -> Array:
        return values * (1 - values)


class Sine(Link):
    name, needs_predictors = "sin", True
    lowest, highest = 0.0, 1.0

    def predictors(self, values: Array) -> Array:
        return np.arcsin(2 * values - 1)

    def values(self, predictors: Array) -> Array:
        return np.sin(predictors / 2 + np.pi / 4) ** 2

    def slope(self, predictors: Array, values: Array) -> Array:
        return np.cos(predictors) / 2

    def _end(self, predictors: Array) -> Array:
        return self.values(np.clip(predictors, -np.pi / 2, np.pi / 2))


class ComplementaryLogLog(Link):
    name, needs_predictors = "cloglog", True
    lowest, highest = 0.0, 1.0

    def predictors(self, values: Array) -> Array:
        return np.log(-np.log1p(-values))

    def values(self, predictors: Array) -> Array:
        return -np.expm1(-np.exp(_within(predictors, -300.0, 3.55)))

    def slope(self, predictors: Array, values: Array) -> Array:
        return np.exp(_within(predictors, -300.0, 3.55)) * (1 - values)


class MultinomialLogit(Logit):
    """Chances that sum to less than 1 within each set. Intervals are made on the logit scale.

    Row i belongs to `sets[i]` and stands in it `repeats[i]` times. `budget[i]` is what the fixed values
    of that set leave over.
    """

    name = "mlogit"

    def __init__(self, sets: Array, repeats: Array, budget: Array) -> None:
        self._repeats, self._budget = repeats, budget
        self._order = np.argsort(sets, kind="stable")
        _, self._starts, self._sets = np.unique(sets[self._order], return_index=True, return_inverse=True)
        self._sets = self._sets[np.argsort(self._order)]

    def predictors(self, values: Array) -> Array:
        # Starting values are given as shares of the whole, so they shrink with the budget.
        return np.log(values / (1 - self._set_sums(values * self._repeats)))

    def values(self, predictors: Array) -> Array:
        odds = np.exp(predictors)
        return self._budget * odds / (1 + self._set_sums(odds * self._repeats))

    def pull_back(self, predictors: Array, values: Array, gradient: Array) -> Array:
        return values * (gradient - self._repeats * self._set_sums(gradient * values) / self._budget)

    def interval(self, values: Array, margin: Array) -> tuple[Array, Array]:
        return Logit().interval(values, margin)

    def _set_sums(self, rows: Array) -> Array:
        return np.add.reduceat(rows[..., self._order], self._starts, axis=-1)[..., self._sets]


LINKS = {link.name: link for link in (Logit(), Log(), Sine(), Link(), ComplementaryLogLog())}


def _within(predictors: Array, low: float, high: float) -> Array:
    """Stop short of where a chance would round to exactly 0 or 1, and its gradient be lost."""
    real = predictors.real
    if not real.size or low < real.min() <= real.max() < high:
        return predictors
    return predictors - real + np.minimum(np.maximum(real, low), high)
