"""The filter likelihood of open spatial capture-recapture with local density, and its gradient.

Each animal is a hidden chain over {not yet entered, alive} x cell, and dead. Row 0 stands for every animal that has not
been seen so far. After each year's detections, an animal's local density at a cell is its use-weighted mean of the
others' expected use. Without a pool, row 0 is the intensity of a Poisson process, and no animal waits to enter.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import numpy as np
from scipy.special import expit

from ddml.arrays import Array
from ddml.likelihoods.landscape import LEAST_LOG, Dispersal, Kernel, Mask
from ddml.likelihoods.products import Key, Products

# Above this many values over all years, each year is computed again on the way back, and not kept.
_KEEP = 2e7


class Year(NamedTuple):
    """One year's detections. The rows after it are those before it, and then one for each new animal."""

    n_rows: int
    seen: Array  # the rows that were detected
    detections: Array  # by how often
    distances: Array  # and, by cell, the sum over them of the distance beyond the nearest site
    kept: Array  # the rows that were not lost
    unseen: float  # the animals that row 0 stands for
    interval: float


class Rate(NamedTuple):
    """By interval: the predictor's value where density is 0, its linear and quadratic slopes, and any fixed value."""

    line: Array
    fixed: Array
    has_density: bool


@dataclass
class Values:
    """The parameters, or the gradient in them. `habitat` and `exposure` (rate times effort) are by (year, site)."""

    kappa: float
    sigma: float  # 0 for fixed centres; the gradient is in its log
    first: float  # the chance of being present at first, or without a pool, the expected number
    habitat: Array
    exposure: Array
    phi: Array
    entry: Array


class State(NamedTuple):
    alive: Array
    waiting: Array
    dead: Array


class Trace(NamedTuple):
    """What the filter knows of a year: the chances by (row, cell) given all the data, and each row's local density."""

    alive: Array
    density: Array


Back: TypeAlias = Callable[[State | None], State]
DensityBack: TypeAlias = Callable[[Array, Array, Array], None]


class Filter:
    """One evaluation. The terms that do not depend on any animal's centre are left to the caller.

    Before it is run, a search may give it cheaper `products`, and do without the dear gradients in kappa and sigma.
    """

    def __init__(
        self, mask: Mask, years: list[Year], has_pool: bool, total_time: float, values: Values, rates: tuple[Rate, Rate]
    ) -> None:
        self.mask, self.years, self.has_pool, self.total_time = mask, years, has_pool, total_time
        self.values, (self.phi, self.entry) = values, rates
        self.products, self.needs_kappa, self.needs_sigma = Products(Kernel(mask, values.kappa)), True, True
        self.n_chances = sum(year.n_rows for year in years) * len(mask.valid)
        self.keeps_years = self.n_chances * 8 < _KEEP
        self.uniform = mask.valid / mask.valid.sum()
        arrays = (np.zeros_like(array) for array in (values.habitat, values.exposure, values.phi, values.entry))
        self.gradient = Values(0.0, 0.0, 0.0, *arrays)
        self.traces: list[Trace] | None = None

    @property
    def kernel(self) -> Kernel:
        return self.products.kernel

    def run(self, *, with_gradient: bool = True) -> float:
        """With `traces` set to a list, the pass back holds density as known, and so gives smoothed chances."""
        first = self.values.first
        state, llf = State(first * self.uniform[None], (1 - first) * self.has_pool * self.uniform, np.zeros(1)), 0.0
        stored: list[Back | State] = []
        for t in range(len(self.years)):
            addend, following, back = self._step(t, state)
            stored.append(back if self.keeps_years else state)
            state, llf = following, llf + addend
        if not (with_gradient and np.isfinite(llf)):
            return llf
        d_state = None
        for t in reversed(range(len(self.years))):
            item = stored.pop()
            d_state = (self._step(t, item)[2] if isinstance(item, State) else item)(d_state)
        assert d_state is not None
        self.gradient.first = float((d_state.alive[0] - self.has_pool * d_state.waiting) @ self.uniform)
        return llf

    def _step(self, t: int, before: State) -> tuple[float, State, Back]:
        habitat, is_last = self.values.habitat[t], t == len(self.years) - 1
        totals = self.kernel.weights @ habitat + ~self.mask.valid
        llf, after, observed_back = self._observe(t, before, totals)
        density, density_back = np.zeros((1, 1)), None
        if self.traces is not None:
            density = self._density(t, after.alive, totals, slice(None))[0]
        elif not is_last and (self.phi.has_density or self.entry.has_density):
            density, density_back = self._density(t, after.alive, totals, slice(None if self.phi.has_density else 1))
        following, lived_back = (after, None) if is_last else self._live(t, after, density, density_back)

        def back(d_following: State | None) -> State:
            d_totals = np.zeros(len(totals))
            d_after = State(*map(np.zeros_like, after)) if lived_back is None else lived_back(d_following, d_totals)
            d_before, smoothed = observed_back(d_after, d_totals)
            if self.traces is not None:
                self.traces.insert(0, Trace(smoothed, density))
            self.gradient.habitat[t] += d_totals @ self.kernel.weights
            self._pull_kappa(d_totals, habitat)
            return d_before

        return llf, following, back

    def _pull_kappa(self, by_cell: Array, by_site: Array) -> None:
        if self.needs_kappa:
            self.gradient.kappa -= by_cell @ self.kernel.decay @ by_site

    def _observe(
        self, t: int, before: State, totals: Array
    ) -> tuple[float, State, Callable[[State, Array], tuple[State, Array]]]:
        year, values, n_old = self.years[t], self.values, len(before.alive)
        detectable = self.total_time * values.habitat[t] * values.exposure[t]
        expected = self.kernel.weights @ detectable / totals
        logs = -values.kappa * year.distances
        logs -= np.outer(year.detections, np.log(totals))
        logs -= np.where(self.mask.valid, expected, np.inf)
        top = logs.max(axis=1, keepdims=True)
        logs -= top
        if_missed, if_seen = np.exp(-expected), np.exp(np.maximum(logs, LEAST_LOG, out=logs), out=logs)

        def weigh(rows: Array) -> None:
            """By the chance of each row's detections, in place."""
            of_seen = rows[year.seen]
            of_seen *= if_seen
            rows *= if_missed
            rows[year.seen] = of_seen

        source = np.where(np.arange(year.n_rows) < n_old, np.arange(year.n_rows), 0)
        alive, dead, weights = before.alive[source], before.dead[source], np.ones(year.n_rows)
        weigh(alive)
        dead[year.seen], weights[0] = 0.0, year.unseen * self.has_pool
        sums = alive.sum(axis=1) + dead
        sums[0] = sums[0] + before.waiting.sum() if self.has_pool else 1.0
        llf = weights @ np.log(sums) + top.sum() + (0.0 if self.has_pool else (alive[0] - before.alive[0]).sum())
        alive /= sums[:, None]
        after = State(alive, before.waiting / sums[0], dead / sums)

        def back(d_after: State, d_totals: Array) -> tuple[State, Array]:
            shift = weights - np.einsum("gc,gc->g", d_after.alive, alive) - d_after.dead * after.dead
            shift[0] = shift[0] - d_after.waiting @ after.waiting if self.has_pool else 1.0
            d_joint = d_after.alive
            d_joint += shift[:, None]
            d_logs = d_joint * alive
            d_expected, d_seen = -d_logs.sum(axis=0) / totals, d_logs[year.seen]
            d_totals -= year.detections @ d_seen / totals + d_expected * expected
            d_detectable = d_expected @ self.kernel.weights
            self._pull_kappa(d_expected, detectable)
            self.gradient.kappa -= np.vdot(d_seen, year.distances)
            self.gradient.habitat[t] += self.total_time * d_detectable * values.exposure[t]
            self.gradient.exposure[t] += self.total_time * d_detectable * values.habitat[t]
            weigh(d_joint)
            d_joint /= sums[:, None]
            d_dead = (d_after.dead + shift) / sums
            d_dead[year.seen], d_dead[0] = 0.0, d_dead[0] * self.has_pool
            d_joint[0] += d_joint[n_old:].sum(axis=0) - (not self.has_pool)
            d_waiting = (d_after.waiting + shift[0]) / sums[0] * self.has_pool
            return State(d_joint[:n_old], d_waiting, d_dead[:n_old]), d_logs

        return float(llf), after, back

    def _density(self, t: int, alive: Array, totals: Array, rows: slice) -> tuple[Array, DensityBack]:
        """That of these rows, which are all or the first."""
        habitat, weights = self.values.habitat[t], np.ones(len(alive))
        to_sites, to_cells = Key(t, to_cells=False), Key(t, to_cells=True)
        weights[0] = self.years[t].unseen if self.has_pool else 1.0
        # The whole population, and then each animal. Without a pool, row 0 is no animal and has no use to take away.
        shares = np.vstack([weights @ alive, alive[rows]])
        shares[1] *= self.has_pool
        shares /= totals
        uses = self.products.forward(to_sites, shares)
        others = uses[0] - uses[1:]
        weighted = others * (self.total_time * habitat**2)
        density = self.products.forward(to_cells, weighted) / totals

        def back(d_density: Array, d_alive: Array, d_totals: Array) -> None:
            d_sums = np.divide(d_density, totals, out=d_density)
            d_weighted = self.products.backward(to_cells, d_sums)
            d_others = d_weighted * (self.total_time * habitat**2)
            d_uses = np.vstack([d_others.sum(axis=0), -d_others])
            d_shares = self.products.backward(to_sites, d_uses) / totals
            self.gradient.habitat[t] += 2 * self.total_time * habitat * (d_weighted * others).sum(axis=0)
            if self.needs_kappa:
                self.gradient.kappa += self.products.slope(d_sums, weighted) + self.products.slope(shares, d_uses)
            d_totals -= np.einsum("gc,gc->c", d_sums, density) + np.einsum("gc,gc->c", d_shares, shares)
            d_shares[1] *= self.has_pool
            d_alive[rows] += d_shares[1:]
            d_alive[0] += weights[0] * d_shares[0]
            d_alive[1:] += d_shares[0]

        return density, back

    def _live(
        self, t: int, now: State, density: Array, density_back: DensityBack | None
    ) -> tuple[State, Callable[[State | None, Array], State]]:
        year, of_phi = self.years[t], density if self.phi.has_density else np.zeros((1, 1))
        phi, phi_in_unit = _survival(self.phi, t, of_phi, year.interval)
        entry, entry_slope = _entry(self.entry, t, density[:1], year.interval, self.has_pool)
        waiting, any_lost = now.waiting if self.has_pool else self.uniform, len(year.kept) < year.n_rows
        moving = np.empty((year.n_rows + 1, len(waiting)))
        moving[-1] = now.waiting * (1 - entry[0])
        dead = now.dead + (now.alive - np.multiply(now.alive, phi, out=moving[:-1])).sum(axis=1)
        moving[0] += waiting * entry[0]
        moved, dispersal_back = moving[np.append(year.kept, year.n_rows)] if any_lost else moving, None
        if self.values.sigma:
            dispersal = Dispersal(self.mask, self.values.sigma * np.sqrt(year.interval))
            moved, dispersal_back = dispersal.step(moved, needs_sigma=self.needs_sigma)

        def back(d_following: State | None, d_totals: Array) -> State:
            assert d_following is not None
            d_moved = np.vstack([d_following.alive, d_following.waiting])
            if dispersal_back:
                d_moved, d_sigma = dispersal_back(d_moved)
                self.gradient.sigma += d_sigma
            d_entry = (d_moved[0] - self.has_pool * d_moved[-1]) * waiting * entry_slope
            d_waiting = self.has_pool * (d_moved[-1] + entry[0] * (d_moved[0] - d_moved[-1]))
            gain, d_dead = d_moved[:-1], np.zeros(year.n_rows)
            gain -= d_following.dead[:, None]
            d_dead[year.kept] = d_following.dead
            if any_lost:
                gain = np.zeros(now.alive.shape)
                gain[year.kept] = d_moved[:-1]
            d_alive = np.multiply(gain, phi, out=gain)
            d_phi = d_alive * now.alive
            d_phi *= 1 - phi_in_unit
            d_phi *= year.interval
            d_alive += d_dead[:, None]
            d_density = _pull_line(self.phi, t, of_phi, d_phi, self.gradient.phi)
            d_first = _pull_line(self.entry, t, density[:1], d_entry, self.gradient.entry)
            if density_back:
                d_density = d_density if self.phi.has_density else np.zeros_like(d_first)
                d_density[:1] += d_first
                density_back(d_density, d_alive, d_totals)
            return State(d_alive, d_waiting, d_dead)

        return State(moved[:-1], moved[-1], dead[year.kept]), back


def _predictor(rate: Rate, t: int, density: Array) -> Array:
    base, linear, quadratic = rate.line[t]
    predictor = density * (linear + quadratic * density if quadratic else linear)
    predictor += base
    return predictor


def _pull_line(rate: Rate, t: int, density: Array, d_predictor: Array, d_line: Array) -> Array:
    """Add to the gradient in the line, and return that in density."""
    weighted = d_predictor * density
    d_line[t] += (
        d_predictor.sum(),
        weighted.sum(),
        np.einsum("gc,gc->", weighted, np.broadcast_to(density, weighted.shape)),
    )
    return d_predictor * (rate.line[t, 1] + 2 * rate.line[t, 2] * density if rate.line[t, 2] else rate.line[t, 1])


def _survival(rate: Rate, t: int, density: Array, interval: float) -> tuple[Array, Array | float]:
    """The chances over the interval and over a unit of time. A fixed rate gives 1 for that, and so has no gradient."""
    if not np.isnan(rate.fixed[t]):
        return np.full((1, 1), rate.fixed[t] ** interval), 1.0
    predictor = _predictor(rate, t, density)
    chance = expit(predictor, out=predictor)
    return chance if interval == 1 else chance**interval, chance


def _entry(rate: Rate, t: int, density: Array, interval: float, has_pool: bool) -> tuple[Array, Array | float]:
    is_free = np.isnan(rate.fixed[t])
    predictor = _predictor(rate, t, density)
    if not has_pool:
        total = interval * (np.exp(predictor) if is_free else np.full_like(predictor, rate.fixed[t]))
        return total, total * is_free
    chance = expit(predictor) if is_free else np.full_like(predictor, rate.fixed[t])
    stays_out = (1 - chance) ** interval
    return 1 - stays_out, interval * stays_out * chance * is_free
