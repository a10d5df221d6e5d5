"""Captures at known places, with the effort and the landscape."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from ddml.arrays import Array
from ddml.data.far_times import warn_of_far_times
from ddml.data.histories import as_names
from ddml.data.reading.files import Table, as_frame
from ddml.data.spatial_groups import checked_animals, describe_groups, warn_of_odd_groups
from ddml.data.spatial_tables import COLUMNS, checked_captures, checked_effort, checked_sites, of_marked_animals
from ddml.data.traps import tables_from_traps
from ddml.errors import DataError, label, listing


class SpatialData:
    """A spatial study of several years. Each table is a frame or a file.

    Parameters
    ----------
    captures : DataFrame
        ``id``, ``time`` and ``site``; ``count``, which is 1 if absent; ``detector``, where a site has several; and
        ``lost``, which is true where an animal was not released.
    effort : DataFrame
        A row for each detector and year: ``time``, ``site``, ``effort`` (1 if absent), ``detector`` where a site has
        several, and covariates of detection. Its times are those of the study.
    sites : DataFrame
        Every site that animals can use, surveyed or not: ``site``, ``x``, ``y`` and covariates of habitat. If those
        change, it has a row for each ``time`` too.
    bounds : tuple, optional
        ``(xmin, xmax, ymin, ymax)``, where centres may lie; by default the extent of the sites.
    reach : float, optional
        Centres also lie within this distance of a site, which shapes an irregular landscape. Without `bounds`, it is by
        default three times the usual distance between neighbouring sites.
    groups : str or list of str, optional
        Columns of `captures`, such as ``"sex"``, whose combinations are groups that last for life. An animal whose
        cells are all empty is of unknown group, and still counts.

    Examples
    --------
    >>> import ddml, pandas as pd
    >>> sites = pd.DataFrame({"site": ["a", "b"], "x": [0, 50], "y": [0, 20]})
    >>> effort = pd.DataFrame({"time": [1, 1, 2, 2], "site": ["a", "b", "a", "b"], "effort": 5})
    >>> captures = pd.DataFrame({"id": [7, 7], "time": [1, 2], "site": ["a", "b"], "count": [3, 1]})
    >>> ddml.SpatialData(captures=captures, effort=effort, sites=sites).n_animals
    1
    """

    def __init__(
        self,
        *,
        captures: Table,
        effort: Table,
        sites: Table,
        bounds: Sequence[float] | None = None,
        reach: float | None = None,
        groups: str | Sequence[str] | None = None,
    ) -> None:
        used = [*COLUMNS, *(str(name).lower() for name in as_names(groups))]
        captures, effort, sites = (as_frame(table, ["site"], used) for table in (captures, effort, sites))
        self._load(of_marked_animals(captures, as_names(groups)), effort, sites, bounds, reach, as_names(groups))
        warn_of_odd_groups(self._animals)
        times = self._effort["time"].to_numpy()
        warn_of_far_times(times, "", lambda row: f"effort: the time {label(times[row].item())}")

    @classmethod
    def _restored(cls, **given: Any) -> SpatialData:
        """From tables that ddml itself has saved or made, and that must stay as they are."""
        data = cls.__new__(cls)
        data._load(**given)
        return data

    def _load(
        self,
        captures: pd.DataFrame,
        effort: pd.DataFrame,
        sites: pd.DataFrame,
        bounds: Sequence[float] | None = None,
        reach: float | None = None,
        groups: Sequence[str] = (),
    ) -> None:
        self._places, habitat = checked_sites(sites)
        self._effort, self._times = checked_effort(effort, self._places.index)
        self._captures = checked_captures(captures, self._effort, self._places.index)
        self._habitat = _by_year(habitat, self._places.index, self._times)
        self._animals = checked_animals(captures, groups, self._captures["id"].to_numpy(), [*self._effort, *habitat])
        self._given: dict[str, Any] = {
            "captures": captures.copy(),
            "effort": effort.copy(),
            "sites": sites.copy(),
            "bounds": bounds,
            "reach": reach,
        } | ({"groups": list(groups)} if groups else {})
        self._coordinates = self._places[["x", "y"]].to_numpy()
        self._bounds = _checked_bounds(bounds, self._coordinates)
        if reach is not None and not (isinstance(reach, Real) and float(reach) > 0):
            raise DataError(f"reach is {reach!r}. Give a distance above 0, in the unit of the coordinates.")
        self._reach = float(reach or (np.inf if bounds is not None else 3 * self._site_spacing))

    @classmethod
    def from_traps(
        cls,
        captures: Any,
        traps: Any,
        *,
        buffer: float,
        spacing: float,
        times: Sequence[float] | Mapping[Any, float] | None = None,
        groups: str | Sequence[str] | None = None,
    ) -> SpatialData:
        """A study from the usual two tables or files, secr's text layout among them.

        A grid of sites is laid around the traps, and each trap becomes a detector at its nearest site. Its effort is
        the number of occasions in the session, up to the last with a capture, or its usage if that is given.

        Parameters
        ----------
        captures : path or DataFrame
            ``session``, ``id``, ``occasion`` and ``trap``. ``lost``, or a negative occasion, marks an animal not
            released.
        traps : path or DataFrame
            ``trap``, ``x`` and ``y``, and perhaps ``usage`` by occasion, or a session's ``effort``, and covariates of
            detection.
        buffer : float
            The sites reach this far from the traps. It should be several times the radius of a home range.
        spacing : float
            The distance between sites.
        times : list or dict, optional
            The time of each session, in the order of their numbers or by name. By default numbers are their own times.
        groups : str or list of str, optional
            Columns of `captures` that form groups, such as ``"sex"``. In secr's layout they follow the trap.

        Returns
        -------
        SpatialData

        Examples
        --------
        >>> import ddml, pandas as pd
        >>> traps = pd.DataFrame({"trap": ["a", "b"], "x": [0, 30], "y": [0, 0]})
        >>> captures = pd.DataFrame({"session": [1, 1, 2], "id": 7, "occasion": [1, 2, 2], "trap": ["a", "b", "b"]})
        >>> ddml.SpatialData.from_traps(captures, traps, buffer=60, spacing=30).n_animals
        1
        """
        return cls(**tables_from_traps(captures, traps, buffer, spacing, times, as_names(groups)), groups=groups)

    @property
    def n_animals(self) -> int:
        """The number of different animals caught."""
        return int(self._captures["id"].nunique())

    @property
    def groups(self) -> list[str]:
        """The names of the columns whose combinations are the groups."""
        return list(self._animals)

    @property
    def times(self) -> Array:
        """The time of each session."""
        return self._times.copy()

    @property
    def captures(self) -> pd.DataFrame:
        """A copy of the table of captures."""
        return self._given["captures"].copy()

    @property
    def effort(self) -> pd.DataFrame:
        """A copy of the table of effort."""
        return self._given["effort"].copy()

    @property
    def sites(self) -> pd.DataFrame:
        """A copy of the table of sites."""
        return self._given["sites"].copy()

    @property
    def bounds(self) -> tuple[float, ...]:
        """The limits of the centres: xmin, xmax, ymin and ymax."""
        return tuple(self._bounds.tolist())

    def __repr__(self) -> str:
        captures, (left, right, low, high) = self._captures, map(label, self.bounds)
        return (
            f"{self.n_animals} animals, {captures['count'].sum()} captures, "
            f"{captures.loc[captures['lost'], 'id'].nunique()} lost\n"
            f"{len(self._times)} times: {listing(self._times)}\n"
            f"{len(self._places)} sites, of which {self._effort['site'].nunique()} were surveyed\n"
            f"Centres from {left} to {right} in x, and from {low} to {high} in y"
        ) + "".join(f"\n{line}" for line in describe_groups(self._animals))

    @property
    def _site_spacing(self) -> float:
        from scipy.spatial import KDTree

        distinct = np.unique(self._coordinates, axis=0)
        return float(np.median(KDTree(distinct).query(distinct, 2)[0][:, 1]))

    def _with_captures(self, captures: pd.DataFrame) -> SpatialData:
        return self._restored(**(self._given | {"captures": captures}))

    def _equals(self, other: SpatialData) -> bool:
        frames_equal = all(self._given[name].equals(other._given[name]) for name in ("captures", "effort", "sites"))
        return frames_equal and (self.bounds, self._reach, self.groups) == (other.bounds, other._reach, other.groups)


def _by_year(habitat: pd.DataFrame, sites: pd.Index, times: Array) -> pd.DataFrame:
    """A row for every site, in each year in turn."""
    every = pd.DataFrame({"time": np.repeat(times, len(sites)), "site": np.tile(sites, len(times))})
    found = every.merge(habitat, how="left", on=["site", "time"] if "time" in habitat else "site", indicator=True)
    if len(missing := found[found.pop("_merge") != "both"]):
        raise DataError(
            f"sites has no row for site {missing['site'].iloc[0]} at time {label(missing['time'].tolist()[0])}. Give "
            "each site at every time, or leave the column 'time' out."
        )
    return found


def _checked_bounds(bounds: Any, coordinates: Array) -> Array:
    extent = np.column_stack([coordinates.min(axis=0), coordinates.max(axis=0)]).ravel()
    if bounds is None:
        return extent
    try:
        given = np.array(bounds, dtype=float).reshape(4)
    except (TypeError, ValueError):
        given = np.full(4, np.nan)
    if not (
        np.isfinite(given).all()
        and np.all(given[::2] < given[1::2])
        and np.all(given[::2] <= extent[1::2])
        and np.all(given[1::2] >= extent[::2])
    ):
        raise DataError(
            f"bounds must be (xmin, xmax, ymin, ymax), and overlap the sites, which span {listing(extent)}."
        )
    return given
