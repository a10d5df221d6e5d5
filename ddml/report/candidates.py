"""The Pradel models that a first analysis tries."""

import itertools
import warnings
from collections.abc import Mapping, Sequence
from contextlib import suppress

import numpy as np
import pandas as pd

from ddml.data.histories import Histories
from ddml.data.views import Encounters
from ddml.design.formula import crossed
from ddml.errors import DdmlWarning, ModelError, RangeWarning, ReliabilityWarning, warn
from ddml.models.open.pradel import Pradel
from ddml.results.results import Results
from ddml.selection.adjusted import fit_adjusted
from ddml.selection.model_set import ModelSet, compare

_PARAMETERS = ("phi", "p", "lam")
_MOST_LEVELS, _MOST_ADJUSTED = 12, 3
# Hidden classes make a fit of more coefficients take minutes.
_MOST_WITH_CLASSES = 15


def site_columns(data: Histories, site: str | None) -> list[str]:
    """The groups that cannot be pooled: the sites, or else those that tell which animals were sought when."""
    if named := [name for name in data.groups if name == site or name.lower() == "site"]:
        return named[:1]
    observed = Encounters(data)
    if (dots := observed.dots()) is None:
        return []
    for columns in ([], *([name] for name in data.groups)):
        code, examples = observed.partition(columns)
        if (dots == dots[examples[code]]).all():
            return columns
    return data.groups


def rank_candidates(data: Histories, sites: Sequence[str]) -> tuple[ModelSet, pd.DataFrame]:
    """Each parameter constant or by time; the best with a group added to each in turn; and the best few adjusted.

    Also gives the adjustments.
    """
    pooled = grouped_by(data, sites)
    choices = itertools.product(["~1", "~time"], repeat=len(_PARAMETERS))
    fits = [_fit(pooled, dict(zip(_PARAMETERS, formulas, strict=True))) for formulas in choices]
    formulas = _formulas(min(fits, key=lambda fit: fit.aicc))
    for group in data.groups:
        column = pd.Series(Encounters(data).column(group))
        if column.nunique() < 2 or (group in sites and column.nunique() > _MOST_LEVELS):
            continue
        if column.hasnans or column.nunique() > _MOST_LEVELS:
            warn(
                f"{group} was not tried: it has missing values or over {_MOST_LEVELS} levels.",
                ReliabilityWarning,
            )
            continue
        try:
            for name, formula in formulas.items():
                grouped = grouped_by(data, list(dict.fromkeys([*sites, group])))
                fits.append(_fit(grouped, formulas | {name: _joined(formula, crossed([group]))}))
        except ModelError as error:
            warn(f"{group} was not tried: {error}", ReliabilityWarning)
    ranked = sorted(fits, key=lambda fit: (not fit.converged, fit.aicc))
    with warnings.catch_warnings(action="ignore", category=DdmlWarning):
        # The simplest model shows the flaws soonest. Those with many coefficients only repeat its cure.
        adjusted = fit_adjusted(Pradel, pooled)
    if cures := {name: text for name, text in _formulas(adjusted).items() if text != "~1" or name == "transient"}:
        fits.append(adjusted.with_c_hat(1.0))
        most = _MOST_WITH_CLASSES if "pi" in adjusted.model.formulas else np.inf
        for fit in [fit for fit in ranked if len(_PARAMETERS) < len(fit.params) <= most][:_MOST_ADJUSTED]:
            plain = _formulas(fit)
            changed = {name: _joined(plain.get(name, "~1"), text[1:]) for name, text in cures.items()}
            if plain | changed != _formulas(adjusted):
                with suppress(ModelError):
                    fits.append(_fit(fit.model.histories, plain | changed))
    return compare(fits, c_hat=adjusted.c_hat), adjusted.adjustments


def grouped_by(data: Histories, groups: Sequence[str], *covariates: str) -> Histories:
    # Pradel's likelihood is the same under any grouping, so fits to these can be ranked together.
    columns = data.to_frame()[["ch", "freq", *groups, *covariates]]
    return Histories(columns, list(data.intervals), data.times[0], groups=groups)


def _formulas(fit: Results) -> dict[str, str]:
    return {name: text for name, text in fit.model.formulas.items() if name in (*_PARAMETERS, "transient")}


def _joined(formula: str, terms: str) -> str:
    return f"~{terms}" if formula == "~1" else f"{formula} + {terms}"


def _fit(data: Histories, formulas: Mapping[str, str]) -> Results:
    with warnings.catch_warnings():
        # Estimates out of range matter only in the model whose estimates are shown.
        warnings.simplefilter("ignore", RangeWarning)
        return Pradel(data, **formulas).fit()  # type: ignore[arg-type]


def candidates_code(models: ModelSet) -> list[str]:
    lines = [
        "def grouped(*groups):",
        '    columns = data.to_frame()[["ch", "freq", *groups]]',
        "    return ddml.Histories(columns, data.intervals, data.times[0], groups=groups)",
        "",
        "models = ddml.compare([",
    ]
    for fit in models.fits.values():
        formulas = ", ".join(f"{name}={text!r}" for name, text in _formulas(fit).items())
        lines.append(f"    ddml.Pradel(grouped({', '.join(map(repr, fit.model.histories.groups))}), {formulas}).fit(),")
    return [*lines, "])" if models.best.c_hat == 1 else f"], c_hat={models.best.c_hat!r})", "print(models)"]
