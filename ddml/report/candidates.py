"""The Pradel models that a first analysis tries."""

import itertools
import warnings
from collections.abc import Mapping

import pandas as pd

from ddml.data.histories import Histories
from ddml.data.views import Encounters
from ddml.errors import ModelError, RangeWarning, ReliabilityWarning, warn
from ddml.models.open.pradel import Pradel
from ddml.results.results import Results
from ddml.selection.model_set import ModelSet, compare

_PARAMETERS = ("phi", "p", "lam")
_MOST_LEVELS = 12


def rank_candidates(data: Histories) -> ModelSet:
    """Each parameter constant or by time, and then the best of these with a group added to each in turn."""
    pooled = grouped_by(data, [])
    choices = itertools.product(["~1", "~time"], repeat=len(_PARAMETERS))
    fits = [_fit(pooled, dict(zip(_PARAMETERS, formulas, strict=True))) for formulas in choices]
    best = min(fits, key=lambda fit: fit.aicc).model.formulas
    formulas = {name: best[name] for name in _PARAMETERS}
    for group in data.groups:
        column = pd.Series(Encounters(data).column(group))
        if column.nunique() < 2:
            continue
        if column.hasnans or column.nunique() > _MOST_LEVELS:
            warn(
                f"{group} was not tried: it has missing values or over {_MOST_LEVELS} levels.",
                ReliabilityWarning,
            )
            continue
        term = group if group.isidentifier() else f"`{group}`"
        try:
            for name, formula in formulas.items():
                added = f"~{term}" if formula == "~1" else f"{formula} + {term}"
                fits.append(_fit(grouped_by(data, [group]), formulas | {name: added}))
        except ModelError as error:
            warn(f"{group} was not tried: {error}", ReliabilityWarning)
    return compare(fits)


def grouped_by(data: Histories, groups: list[str]) -> Histories:
    # Pradel's likelihood is the same under any grouping, so fits to these can be ranked together.
    return Histories(data.to_frame()[["ch", "freq", *groups]], list(data.intervals), data.times[0], groups=groups)


def _fit(data: Histories, formulas: Mapping[str, str]) -> Results:
    with warnings.catch_warnings():
        # Estimates out of range matter only in the model whose estimates are shown.
        warnings.simplefilter("ignore", RangeWarning)
        return Pradel(data, phi=formulas["phi"], p=formulas["p"], lam=formulas["lam"]).fit()


def candidates_code(models: ModelSet) -> list[str]:
    lines = [
        "def grouped(*groups):",
        '    columns = data.to_frame()[["ch", "freq", *groups]]',
        "    return ddml.Histories(columns, data.intervals, data.times[0], groups=groups)",
        "",
        "models = ddml.compare([",
    ]
    for fit in models.fits.values():
        formulas = ", ".join(f"{name}={fit.model.formulas[name]!r}" for name in _PARAMETERS)
        lines.append(f"    ddml.Pradel(grouped({', '.join(map(repr, fit.model.histories.groups))}), {formulas}).fit(),")
    return [*lines, "])", "print(models)"]
