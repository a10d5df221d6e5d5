"""A spatial study as the arrays of its likelihood, on a mask of a given spacing."""

import hashlib
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.special import gammaln

from ddml.arrays import Array
from ddml.data.spatial_groups import groups_of, membership
from ddml.data.views import SpatialTables
from ddml.errors import ModelError
from ddml.likelihoods.landscape import Mask
from ddml.likelihoods.spatial import Year

MOST_BYTES = 3e9
# Sites that are this many times 1 / kappa further than the nearest get a millionth of its use.
_RADIUS = 14.0
# Over the standard deviation of an animal's use. Between these, the spacing follows the error of a centre's place.
_WIDEST, _NARROWEST, _PER_ERROR = 0.6, 0.3, 2.15
_ALWAYS_DENSE, _ARRAYS_A_YEAR = 3e6, 24


class Survey:
    """Animals are numbered in the order of their first capture. A *sighting* is an animal in a year that it was caught.

    A simulated study is given the `groups` of the real one, since it may have caught none of some.
    """

    def __init__(self, data: SpatialTables, groups: pd.DataFrame | None = None) -> None:
        self.data, captures, effort = data, data.captures, data.effort
        self.effort_year = np.searchsorted(data.times, effort["time"])
        self.effort_site = data.places.index.get_indexer(effort["site"])
        self.effort = effort["effort"].to_numpy()
        self.at, self.count = captures["at"].to_numpy(), captures["count"].to_numpy()
        self.year, self.site = self.effort_year[self.at], self.effort_site[self.at]
        self.ids = pd.Index(pd.unique(captures["id"].to_numpy()[np.argsort(self.year, kind="stable")]))
        self.animal, self.lost = self.ids.get_indexer(captures["id"]), captures["lost"].to_numpy()
        self.constant = float(-gammaln(self.count + 1).sum())
        self.seen = np.zeros((len(data.times), len(self.ids)), dtype=bool)
        self.seen[self.year, self.animal] = True
        self.sighting = (np.cumsum(self.seen).reshape(self.seen.shape) - 1)[self.year, self.animal]
        self.groups = groups_of(data.animals) if groups is None else groups
        self.possible = membership(data.animals.loc[self.ids], self.groups)

    @cached_property
    def spreads(self) -> tuple[float, float]:
        """Rough standard deviations along one axis: of an animal's use, and of its dispersal in a unit of time."""
        (totals, means, squares), spacing = self._scatter, self.data.site_spacing
        use = (squares.sum() + spacing**2) / (2 * (totals - 1).sum() + 2)
        animal, year = np.nonzero(self.seen.T)
        order, same = np.argsort(np.nonzero(self.seen)[1], kind="stable"), np.diff(animal) == 0
        totals, means, gaps = totals[order], means[order], np.diff(self.data.times[year])[same]
        steps = (np.diff(means, axis=0)[same] ** 2).sum(axis=1) / 2 - use * (1 / totals[1:] + 1 / totals[:-1])[same]
        use = max(use, spacing**2 / 16)
        return float(np.sqrt(use)), float(
            np.sqrt(max(steps.sum() / max(gaps.sum(), 1e-9), use / 4 / np.diff(self.data.times).mean()))
        )

    @property
    def rough_kappa(self) -> float:
        return float(np.sqrt(3) / self.spreads[0])

    @property
    def widest_spacing(self) -> float:
        """The widest that resolves an animal's range."""
        return _WIDEST * self._narrowest_spread

    def sound_spacing(self, disperses: bool) -> float:
        """The widest spacing that resolves where the captures put a centre.

        On a coarser mask, animals seem to range further. A fixed centre is placed by the captures of all years.
        """
        per_centre = self.count.sum() / (self.seen.sum() if disperses else len(self.ids))
        return float(min(self.widest_spacing, self._narrowest_spread * _PER_ERROR / np.sqrt(per_centre)))

    def default_spacing(self, disperses: bool) -> float:
        return float(f"{max(self.sound_spacing(disperses), _NARROWEST * self._narrowest_spread):.2g}")

    @cached_property
    def _narrowest_spread(self) -> float:
        """That of the group that ranges least. A group with few captures is drawn toward the others."""
        if len(self.groups) == 1:
            return self.spreads[0]
        totals, squares = self._scatter[0], self._scatter[2]
        known = (self.possible & (self.possible.sum(axis=1) == 1)[:, None])[np.nonzero(self.seen)[1]]
        variances = (squares @ known + 20 * self.spreads[0] ** 2) / (2 * (totals - 1) @ known + 20)
        return float(max(np.sqrt(variances.min()), self.data.site_spacing / 4))

    @cached_property
    def _scatter(self) -> tuple[Array, Array, Array]:
        """For each sighting: its captures, their mean place, and the sum of their squared distances from that."""
        code, places = self.sighting, self.data.coordinates[self.site]
        totals = np.bincount(code, self.count)
        means = np.column_stack([np.bincount(code, self.count * axis) / totals for axis in places.T])
        return totals, means, np.bincount(code, self.count * ((places - means[code]) ** 2).sum(axis=1))

    def bytes_needed(self, spacing: float, kappa: float) -> float:
        cells = np.prod(np.ceil(np.maximum(np.diff(self.data.bounds)[::2], spacing) / spacing))
        near = min(len(self.data.places), 1.5 * np.pi * (_RADIUS / kappa / self.data.site_spacing + 1) ** 2)
        rows = (len(self.seen) + _ARRAYS_A_YEAR) * (len(self.ids) + 2) * 0.7 + self.seen.sum()
        return float(
            8 * cells * len(self.groups) * (rows + 5 * near)
            + 32 * (np.diff(self.data.bounds)[::2].max() / spacing) ** 2
        )

    def least_spacing(self, spacing: float, kappa: float) -> float:
        """This spacing, or the first round one above it that fits in memory."""
        while self.bytes_needed(spacing, kappa) > MOST_BYTES and spacing < np.diff(self.data.bounds).max():
            spacing = float(f"{spacing * 1.15:.2g}")
        return spacing

    def mask(self, spacing: float, kappa: float) -> Mask:
        """Its kernel serves down to about two thirds of `kappa`."""
        from scipy.spatial import KDTree

        if (needed := self.bytes_needed(spacing, kappa)) > MOST_BYTES:
            raise ModelError(
                f"A mask with the spacing {spacing:g} would need about {needed / 1e9:.3g} GB, and the limit is "
                f"{MOST_BYTES / 1e9:g}. Use spacing={self.least_spacing(spacing, kappa):g}, or narrower bounds."
            )
        places, edges = self.data.coordinates, self.data.bounds.reshape(2, 2)
        counts = np.maximum(np.ceil(np.diff(edges).ravel() / spacing - 1e-9), 1).astype(int)
        x, y = (low + (high - low) * (np.arange(n) + 0.5) / n for (low, high), n in zip(edges, counts, strict=True))
        centres, tree = np.column_stack([np.tile(x, len(y)), np.repeat(y, len(x))]), KDTree(places)
        nearest, nearest_site = tree.query(centres)
        valid = nearest <= max(self.data.reach * (1 + 1e-9), nearest.min())
        radii = np.where(valid, nearest + _RADIUS / kappa, 0.0)
        n_near = tree.query_ball_point(centres, radii, return_length=True)
        if len(centres) * len(places) < max(_ALWAYS_DENSE, 5 * n_near.sum()):
            excess = _distances(centres, places) - nearest[:, None]
        else:
            site = np.concatenate(tree.query_ball_point(centres, radii)).astype(int)
            cell = np.repeat(np.arange(len(centres)), n_near)
            beyond = np.linalg.norm(centres[cell] - places[site], axis=1) - nearest[cell]
            excess = sparse.csr_array((beyond, site, np.append(0, np.cumsum(n_near))), (len(centres), len(places)))
        widths = np.diff(edges).ravel() / counts
        return Mask(x, y, valid, nearest, excess, (widths[0] or spacing, widths[1] or spacing), spacing, nearest_site)

    def years(self, mask: Mask, pool: int | None) -> tuple[list[Year], list[Array]]:
        """Each year's detections, and the animal in each of its rows but the first."""
        years, members, rows, n_known = [], [], np.empty(0, dtype=int), 0
        intervals = np.append(np.diff(self.data.times), 1.0)
        for t, seen in enumerate(self.seen):
            new = np.flatnonzero(seen & (np.arange(len(seen)) >= n_known))
            rows, n_known, this_year = np.append(rows, new), n_known + len(new), self.year == t
            sites, site = np.unique(self.site[this_year], return_inverse=True)
            animal = np.searchsorted(np.flatnonzero(seen), self.animal[this_year])
            counts = sparse.csr_array((self.count[this_year] * 1.0, (animal, site)), (seen.sum(), len(sites)))
            detections = counts.sum(axis=1)
            distances = -np.outer(detections, mask.nearest)
            for span in (slice(start, start + 200) for start in range(0, len(sites), 200)):
                distances += counts[:, span] @ _distances(self.data.coordinates[sites[span]], mask.centres)
            kept = ~np.isin(rows, self.animal[this_year & self.lost])
            positions = np.flatnonzero(np.append(True, kept))
            years.append(
                Year(
                    len(rows) + 1,
                    np.flatnonzero(seen[rows]) + 1,
                    slice(self.seen[:t].sum(), self.seen[: t + 1].sum()),
                    detections,
                    distances,
                    positions,
                    (pool or 0) - n_known,
                    intervals[t],
                )
            )
            members.append(rows)
            rows = rows[kept]
        return years, members


class MaskedSurvey(NamedTuple):
    """A study, and the cells at which its animals' centres may lie."""

    survey: Survey
    mask: Mask

    @property
    def nobs(self) -> int:
        return int(self.survey.seen.sum())

    @property
    def facts(self) -> dict[str, int]:
        return {"Animals": len(self.survey.ids), "Years": len(self.survey.seen)}

    @property
    def fingerprint(self) -> str:
        survey, data = self.survey, self.survey.data
        parts = (survey.animal, survey.at, survey.count, survey.lost, data.effort["effort"], data.coordinates)
        # Models with and without dispersal choose different masks, and each is fine enough for them to be compared.
        defaults = (survey.default_spacing(disperses) for disperses in (True, False))
        is_default = self.mask.spacing in {survey.least_spacing(spacing, survey.rough_kappa) for spacing in defaults}
        more = (survey.possible, data.bounds, data.reach, () if is_default else self.mask.cell)
        arrays = (np.ascontiguousarray(part, dtype=float) for part in (*parts, *more))
        return hashlib.sha256(b"".join(array.tobytes() for array in arrays)).hexdigest()


def _distances(first: Array, second: Array) -> Array:
    from scipy.spatial.distance import cdist

    return cdist(first, second)
