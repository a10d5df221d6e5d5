"""The groups of a spatial study, such as the sexes. An animal's group may be unknown."""

from collections.abc import Collection, Sequence

import numpy as np
import pandas as pd

from ddml.arrays import Array
from ddml.data.cells import MISSING
from ddml.data.factors import as_factor
from ddml.data.spatial_tables import COLUMNS, labels, with_columns
from ddml.errors import DataError, DataWarning, choices, label, listing, warn

_UNKNOWN, _PERHAPS_UNKNOWN = MISSING | {"none", "unk", "unknown"}, {"u", "x", "ind", "undetermined", "indeterminate"}
_RESERVED = (*COLUMNS, "ch", "freq", "density", "use", "centres", "local_density", "alive", "caught", "sd")
_MOST_GROUPS = 12


def checked_animals(captures: pd.DataFrame, names: Sequence[str], ids: Array, taken: Collection[str]) -> pd.DataFrame:
    """For each of these ids, a factor for each name. `taken` are the columns of the other tables."""
    animals = pd.DataFrame(index=pd.Index(pd.unique(ids)))
    if not names:
        return animals
    table = with_columns(captures, "captures", ["id"])
    of_rows = labels(table, "id", "captures")
    for name in names:
        if not isinstance(name, str) or name not in captures:
            raise DataError(f"groups: captures has no column {name!r}. {choices(name, map(str, captures))}")
        if name.lower() in _RESERVED or name in taken:
            raise DataError(f"groups: {name!r} already has a meaning in a spatial study. Rename it in captures.")
        animals[name] = _of_each_animal(captures[name], of_rows, animals.index)
    if not 2 <= (n_groups := len(groups_of(animals))) <= _MOST_GROUPS:
        raise DataError(
            f"groups: the animals form {n_groups} group(s) by {listing(names)}. Give columns that form 2 to "
            f"{_MOST_GROUPS}, or leave groups out."
        )
    if len(strays := animals.index[~membership(animals, groups_of(animals)).any(axis=1)]):
        raise DataError(
            f"groups: animal {strays[0]} has a gap in {listing(names)}, and fits no group that is known in full. Fill "
            "it in, or use fewer columns."
        )
    return animals


def groups_of(animals: pd.DataFrame) -> pd.DataFrame:
    """A row for each combination that some animal is known to have. Without columns, there is one group."""
    if not len(animals.columns):
        return pd.DataFrame(index=range(1))
    return animals.dropna().drop_duplicates().sort_values(list(animals)).reset_index(drop=True)


def membership(animals: pd.DataFrame, groups: pd.DataFrame) -> Array:
    """By (animal, group), whether it may belong there."""
    possible = np.ones((len(animals), len(groups)), dtype=bool)
    for name, column in animals.items():
        alike = np.equal.outer(column.to_numpy(dtype=object), groups[name].to_numpy(dtype=object))
        possible &= alike | column.isna().to_numpy()[:, None]
    return possible


def warn_of_odd_groups(animals: pd.DataFrame) -> None:
    for name, column in animals.items():
        texts = pd.Series([label(level) for level in column.cat.categories])
        if len(odd := texts[texts.str.lower().isin(_PERHAPS_UNKNOWN)]):
            warn(
                f"captures: the {name} {odd.iloc[0]!r} is taken as a group of its own. If it means unknown, leave "
                "those cells empty.",
                DataWarning,
            )
        if len(twins := texts[texts.str.lower().duplicated(keep=False)]):
            warn(f"captures: {listing(twins)} are taken as different in {name}. If not, spell them alike.", DataWarning)


def describe_groups(animals: pd.DataFrame) -> list[str]:
    lines = []
    for name, column in animals.items():
        counts = [f"{label(level)} ({n})" for level, n in column.value_counts(sort=False).items()]
        lines.append(f"Groups by {name}: {', '.join(counts + [f'unknown ({column.isna().sum()})'] * column.hasnans)}")
    return lines


def _of_each_animal(column: pd.Series, of_rows: Array, ids: pd.Index) -> pd.Categorical:
    """One capture at which it was recorded is enough."""
    cells = [cell.strip() if isinstance(cell, str) else cell for cell in column.tolist()]
    known = np.array([not pd.isna(cell) and label(cell).lower() not in _UNKNOWN for cell in cells])
    rows = pd.DataFrame({"id": of_rows, "value": pd.Series(cells, dtype=object), "row": column.index.tolist()})
    rows = rows[known & rows["id"].isin(ids)].drop_duplicates(["id", "value"])
    if len(again := rows[rows["id"].duplicated()]):
        animal = again["id"].iloc[0]
        raise DataError(
            f"captures, row {again['row'].iloc[0]}: animal {animal} has more than one {column.name}: "
            f"{listing(rows.loc[rows['id'] == animal, 'value'])}. A group lasts for life, so correct one row."
        )
    factor = as_factor(rows["value"].infer_objects())
    if isinstance(column.dtype, pd.CategoricalDtype) and set(factor.categories) <= set(column.cat.categories):
        factor = factor.reorder_categories([level for level in column.cat.categories if level in factor.categories])
    return factor.take(pd.Index(rows["id"]).get_indexer(ids), allow_fill=True)
