"""The reports of the data alone, and of one model."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

from ddml.data.histories import Histories
from ddml.report.sections import Section
from ddml.results.results import Results, fit_of
from ddml.results.summary import number

_FACTS = ("llf", "nobs", "n_params", "aic", "aicc", "bic", "deviance", "converged", "c_hat", "qaicc", "cov_type")
_MOST_ROWS = 200


def report_data(load: Callable[[], Histories], source: str) -> Iterator[Section]:
    section = Section("Data")
    with section.listening():
        data = load()
        section.describe(data, source)
        section.say("Animals caught (n), of them marked (m) and new (u), released (R) and lost (d):")
        section.show(data.counts()[list("nmuRd")].reset_index().to_string(index=False))
    yield section


def report_fit(
    load: Callable[[], Histories],
    source: str,
    fitted: Callable[[Histories], Any],
    names: list[str] | None,
    intervals: dict[str, Any],
    path: str | None,
) -> Iterator[Section]:
    """Nothing is reported unless all of it can be, so that a refusal stands alone."""
    sections = [Section("Data"), Section("Fit"), Section("Estimates")]
    with sections[0].listening():
        data = load()
        sections[0].describe(data, source)
    with sections[1].listening():
        fit = fitted(data)
        sections[1].show(str(fit.summary()))
        sections[1].facts = {"model": type(fit.model).__name__} | _fit_facts(fit)
    with sections[2].listening():
        tables = {name: fit.estimates(name, **intervals) for name in names or _usual_names(fit)}
        sections[2].facts["estimates"] = tables
        for name, table in tables.items():
            text = table.to_string(index=False, float_format=number, na_rep="-", max_rows=_MOST_ROWS, min_rows=20)
            cut = f"\n{len(table)} rows, all of which --json gives" if len(table) > _MOST_ROWS else ""
            sections[2].show(f"{name}\n{text}{cut}")
    if path is not None:
        sections[2].write(partial(fit.save, path))
        if sections[2].failed_write is None:
            sections[2].say(f"Saved to {path}.")
    yield from sections


def _fit_facts(fit: Any) -> dict[str, Any]:
    if not hasattr(fit, "params"):
        return {}
    coefficients = {"formulas": fit.model.formulas, "params": fit.params, "bse": fit.bse}
    return {name: getattr(fit, name) for name in _FACTS} | coefficients


def _usual_names(fit: Any) -> list[str]:
    """What is modelled, and abundance and standard deviations where there are any."""
    if not isinstance(fit, Results):
        return ["phi", "p", "B", "N"]
    shown, names = fit_of(fit).problem.shown, fit_of(fit).names
    return list(dict.fromkeys([*shown, *(name for name in ("N", "N_super", "sd") if name in names)]))
