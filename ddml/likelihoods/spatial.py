"""The filter likelihood of open spatial capture-recapture with local density, and its gradient.

Each animal is a hidden chain over {not yet entered, alive} x group x cell, and dead. Row 0 stands for every animal that
has not been seen so far. After each year's detections, an animal's local density at a cell is its use-weighted mean of
the others' expected use. Without a pool, row 0 is the intensity of a Poisson process, and no animal waits to enter.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import numpy as np

from ddml.arrays import Array
from ddml.likelihoods.landscape import LEAST_LOG, Kernel, Mask, Needs, disperse
from ddml.likelihoods.local_rates import Rate
from ddml.likelihoods.products import GroupProducts, Key, Products

# Above this many values over all years, each year is computed again on the way back, and not kept.
_KEEP = 2e7
_NO_DENSITY = np.zeros((1, 1, 1))


class Year(NamedTuple):
    """One year's detections. The rows after it are those before it, and then one for each new animal."""

    n_rows: int
    seen: Array  # the rows that were detected
    sightings: slice  # their place among those of all years
    detections: Array  # by how often
    distances: Array  # and, by cell, the sum over them of the distance beyond the nearest site
    kept: Array  # the rows that were not lost
    unseen: float  # the animals that row 0 stands for
    interval: float


@dataclass
class Values:
    """The parameters, or the gradient in them, which for `sigma`, `share` and `centres` is in their logs."""

    first: Array  # by group, as are the next three: the chance of being present at first, or the expected number
    kappa: Array
    sigma: Array  # 0 for fixed centres
    share: Array
    centres: Array  # each cell's appeal as a centre, by (year, group, cell)
    habitat: Array  # by (year, group, site), as is the next
    exposure: Array  # rate times effort
    sightings: Array  # by (sighting, group), the part of its log chance that is the same from every cell
    phi: Array
    entry: Array


class State(NamedTuple):
    alive: Array
    waiting: Array
    dead: Array


class Trace(NamedTuple):
    """What the filter knows of a year. The first two are by (row, group, cell), and the others by (group, cell)."""

    alive: Array  # the chances given all the data
    density: Array
    waiting: Array  # the expected number that may enter next, or without a pool their shares
    caught: Array  # the chance that an animal is detected


Back: TypeAlias = Callable[[State | None], State]
DensityBack: TypeAlias = Callable[[Array, Array, Array], None]


class Filter:
    """One evaluation. The terms that depend on no animal's centre or group are left to the caller.

    Before it is run, a search may give it cheaper `products`, and fewer `needs`.
    """

    def __init__(
        self, mask: Mask, years: list[Year], has_pool: bool, total_time: float, values: Values, rates: tuple[Rate, Rate]
    ) -> None:
        self.mask, self.years, self.has_pool, self.total_time = mask, years, has_pool, total_time
        self.values, (self.phi, self.entry) = values, rates
        kappas = values.kappa.tolist()
        self.kernels = list(map({kappa: Kernel(mask, kappa) for kappa in kappas}.__getitem__, kappas))
        self.products, self.needs = GroupProducts([Products(kernel) for kernel in self.kernels]), Needs()
        self.n_chances = sum(year.n_rows for year in years) * values.centres[0].size
        self.keeps_years = self.n_chances * 8 < _KEEP
        self.gradient = Values(*(np.zeros(array.shape) for array in vars(values).values()))
        self.traces: list[Trace] | None = None
        self.traces_density = False  # whether they have that of every row, even where no rate needs it

    def run(self, *, with_gradient: bool = True) -> float:
        """With `traces` set to a list, the pass back holds density as known, and so gives smoothed chances."""
        first, places = self.values.first[:, None], self.places(0)
        state, llf = State(first * places[None], (1 - first) * self.has_pool * places, np.zeros(1)), 0.0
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
        self.gradient.first = ((d_state.alive[0] - self.has_pool * d_state.waiting) * places).sum(axis=1)
        self._pull_places(0, first * d_state.alive[0] + (1 - first) * self.has_pool * d_state.waiting)
        return llf

    def places(self, t: int) -> Array:
        """The chance of each (group, cell) for an animal that is first placed in this year."""
        appeal = self.values.centres[t]
        return appeal * (self.values.share / appeal.sum(axis=1))[:, None]

    def totals(self, t: int) -> Array:
        """By (group, cell), what turns the weights of the sites into shares of use."""
        return self.products.to_cells(self.values.habitat[t]) + ~self.mask.valid

    def _pull_places(self, t: int, d_places: Array) -> None:
        d_logs, appeal = d_places * self.places(t), self.values.centres[t]
        self.gradient.share += (of_groups := d_logs.sum(axis=1))
        self.gradient.centres[t] += d_logs - appeal * (of_groups / appeal.sum(axis=1))[:, None]

    def _step(self, t: int, before: State) -> tuple[float, State, Back]:
        habitat, is_last, totals = self.values.habitat[t], t == len(self.years) - 1, self.totals(t)
        llf, after, if_missed, observed_back = self._observe(t, before, totals)
        density, density_back = _NO_DENSITY, None
        if self.traces_density:
            density = self._density(t, after.alive, totals, slice(None))[0]
        elif not is_last and (self.phi.has_density or self.entry.has_density):
            density, density_back = self._density(t, after.alive, totals, slice(None if self.phi.has_density else 1))
        density_back = density_back if self.traces is None else None
        following, lived_back = (after, None) if is_last else self._live(t, after, density, density_back)

        def back(d_following: State | None) -> State:
            d_totals = np.zeros(totals.shape)
            d_after = State(*map(np.zeros_like, after)) if lived_back is None else lived_back(d_following, d_totals)
            d_before, smoothed = observed_back(d_after, d_totals)
            if self.traces is not None:
                waiting = after.waiting * self.years[t].unseen if self.has_pool else self.places(t + (not is_last))
                self.traces.insert(0, Trace(smoothed, density, waiting, 1 - if_missed))
            self.gradient.habitat[t] += self.products.to_sites(d_totals)
            self._pull_kappa(d_totals, habitat)
            return d_before

        return llf, following, back

    def _pull_kappa(self, by_cell: Array, by_site: Array) -> None:
        if self.needs.kappa:
            self.gradient.kappa += self.products.vector_slopes(by_cell, by_site)

    def _observe(
        self, t: int, before: State, totals: Array
    ) -> tuple[float, State, Array, Callable[[State, Array], tuple[State, Array]]]:
        year, values, n_old = self.years[t], self.values, len(before.alive)
        detectable, own = self.total_time * values.habitat[t] * values.exposure[t], values.sightings[year.sightings]
        expected = self.products.to_cells(detectable) / totals
        logs = -values.kappa[:, None] * year.distances[:, None]
        logs -= year.detections[:, None, None] * np.log(totals)
        logs -= np.where(self.mask.valid, expected, np.inf)
        top = (logs.max(axis=2) + own).max(axis=1)
        logs -= (top[:, None] - own)[..., None]
        if_missed, if_seen = np.exp(-expected), np.exp(np.maximum(logs, LEAST_LOG, out=logs), out=logs)
        if_seen[np.isinf(own)] = 0.0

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
        sums = alive.sum(axis=(1, 2)) + dead
        sums[0] = sums[0] + before.waiting.sum() if self.has_pool else 1.0
        llf = weights @ np.log(sums) + top.sum() + (0.0 if self.has_pool else (alive[0] - before.alive[0]).sum())
        alive /= sums[:, None, None]
        after = State(alive, before.waiting / sums[0], dead / sums)

        def back(d_after: State, d_totals: Array) -> tuple[State, Array]:
            shift = weights - np.einsum("rgc,rgc->r", d_after.alive, alive) - d_after.dead * after.dead
            shift[0] = shift[0] - np.vdot(d_after.waiting, after.waiting) if self.has_pool else 1.0
            d_joint = d_after.alive
            d_joint += shift[:, None, None]
            d_logs = d_joint * alive
            d_expected, d_seen = -d_logs.sum(axis=0) / totals, d_logs[year.seen]
            d_totals -= np.tensordot(year.detections, d_seen, 1) / totals + d_expected * expected
            d_detectable = self.products.to_sites(d_expected)
            self._pull_kappa(d_expected, detectable)
            if self.needs.kappa:
                self.gradient.kappa -= np.einsum("rgc,rc->g", d_seen, year.distances)
            self.gradient.sightings[year.sightings] = d_seen.sum(axis=2)
            self.gradient.habitat[t] += self.total_time * d_detectable * values.exposure[t]
            self.gradient.exposure[t] += self.total_time * d_detectable * values.habitat[t]
            weigh(d_joint)
            d_joint /= sums[:, None, None]
            d_dead = (d_after.dead + shift) / sums
            d_dead[year.seen], d_dead[0] = 0.0, d_dead[0] * self.has_pool
            d_joint[0] += d_joint[n_old:].sum(axis=0) - (not self.has_pool)
            d_waiting = (d_after.waiting + shift[0]) / sums[0] * self.has_pool
            return State(d_joint[:n_old], d_waiting, d_dead[:n_old]), d_logs

        return float(llf), after, if_missed, back

    def _density(self, t: int, alive: Array, totals: Array, rows: slice) -> tuple[Array, DensityBack]:
        """That of these rows, which are all or the first. Animals of every group count alike."""
        habitat, weights = self.values.habitat[t], np.ones(len(alive))
        to_sites, to_cells = Key(t, to_cells=False), Key(t, to_cells=True)
        weights[0] = self.years[t].unseen if self.has_pool else 1.0
        # The whole population, and then each animal. Without a pool, row 0 is no animal and has no use to take away.
        shares = np.vstack([np.tensordot(weights, alive, 1)[None], alive[rows]])
        shares[1] *= self.has_pool
        shares /= totals
        nearness = self.products.forward(to_sites, shares)
        uses = np.einsum("rgs,gs->rs", nearness, habitat)
        others = self.total_time * (uses[0] - uses[1:])
        weighted = others[:, None] * habitat
        density = self.products.forward(to_cells, weighted) / totals

        def back(d_density: Array, d_alive: Array, d_totals: Array) -> None:
            d_sums = np.divide(d_density, totals, out=d_density)
            d_weighted = self.products.backward(to_cells, d_sums)
            d_others = self.total_time * np.einsum("rgs,gs->rs", d_weighted, habitat)
            d_uses = np.vstack([d_others.sum(axis=0), -d_others])
            d_nearness = d_uses[:, None] * habitat
            d_shares = self.products.backward(to_sites, d_nearness) / totals
            self.gradient.habitat[t] += np.einsum("rgs,rs->gs", d_weighted, others)
            self.gradient.habitat[t] += np.einsum("rgs,rs->gs", nearness, d_uses)
            if self.needs.kappa:
                self.gradient.kappa += self.products.slopes(d_sums, weighted) + self.products.slopes(shares, d_nearness)
            d_totals -= np.einsum("rgc,rgc->gc", d_sums, density) + np.einsum("rgc,rgc->gc", d_shares, shares)
            d_shares[1] *= self.has_pool
            d_alive[rows] += d_shares[1:]
            d_alive[0] += weights[0] * d_shares[0]
            d_alive[1:] += d_shares[0]

        return density, back

    def _live(
        self, t: int, now: State, density: Array, density_back: DensityBack | None
    ) -> tuple[State, Callable[[State | None, Array], State]]:
        year, values, of_phi = self.years[t], self.values, density if self.phi.has_density else _NO_DENSITY
        phi, phi_in_unit = self.phi.survival(t, of_phi, year.interval)
        entry, entry_slope = self.entry.entry(t, density[:1], year.interval, self.has_pool)
        waiting, any_lost = now.waiting if self.has_pool else self.places(t + 1), len(year.kept) < year.n_rows
        moving = np.empty((year.n_rows + 1, *waiting.shape))
        moving[-1] = now.waiting * (1 - entry[0])
        dead = now.dead + (now.alive - np.multiply(now.alive, phi, out=moving[:-1])).sum(axis=(1, 2))
        moving[0] += waiting * entry[0]
        kept, sigmas = moving[np.append(year.kept, year.n_rows)] if any_lost else moving, values.sigma
        moved, dispersal_back = disperse(
            self.mask, sigmas * year.interval**0.5, values.centres[t + 1], kept, self.needs
        )

        def back(d_following: State | None, d_totals: Array) -> State:
            assert d_following is not None
            d_moved, d_sigma, d_centres = dispersal_back(np.vstack([d_following.alive, d_following.waiting[None]]))
            self.gradient.sigma += d_sigma
            self.gradient.centres[t + 1] += d_centres
            if not self.has_pool:
                self._pull_places(t + 1, d_moved[0] * entry[0])
            d_entry = (d_moved[0] - self.has_pool * d_moved[-1]) * waiting * entry_slope
            d_waiting = self.has_pool * (d_moved[-1] + entry[0] * (d_moved[0] - d_moved[-1]))
            gain, d_dead = d_moved[:-1], np.zeros(year.n_rows)
            gain -= d_following.dead[:, None, None]
            d_dead[year.kept] = d_following.dead
            if any_lost:
                gain = np.zeros(now.alive.shape)
                gain[year.kept] = d_moved[:-1]
            d_alive = np.multiply(gain, phi, out=gain)
            d_phi = d_alive * now.alive
            d_phi *= 1 - phi_in_unit
            d_phi *= year.interval
            d_alive += d_dead[:, None, None]
            d_density = self.phi.pull_back(t, of_phi, d_phi, self.gradient.phi)
            d_first = self.entry.pull_back(t, density[:1], d_entry, self.gradient.entry)
            if density_back:
                d_density = d_density if self.phi.has_density else np.zeros_like(d_first)
                d_density[:1] += d_first
                density_back(d_density, d_alive, d_totals)
            return State(d_alive, d_waiting, d_dead)

        return State(moved[:-1], moved[-1], dead[year.kept]), back
