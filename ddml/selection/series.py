"""A series of estimates with its sampling covariance and the design of its mean, from a fit or from numbers."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ddml.arrays import Array
from ddml.data.factors import Column, as_column
from ddml.design.basis import orthogonal_basis
from ddml.design.formula import Formula
from ddml.design.links import LINKS
from ddml.design.time_covariates import align_time_covariates, group_levels, time_covariates_of
from ddml.errors import ModelError, ReliabilityWarning, choices, listing, warn
from ddml.expressions import chosen_rows
from ddml.inference.estimates import CONFOUNDED, FIXED
from ddml.inference.matrices import dense
from ddml.results.jolly_seber import closed_form_of
from ddml.results.results import Results, fit_of, keywords_of
from ddml.results.tables import named

_LINKS = ("identity", "logit", "log")


class Series(NamedTuple):
    name: str
    labels: pd.DataFrame
    values: Array
    covariance: Array
    design: pd.DataFrame


def series_from_fit(
    results: Any, name: str | None, formula: str, cov: Any, covariates: Any, subset: str | None, link: str
) -> Series:
    if name is None or cov is not None:
        raise ModelError("With a fit, name the quantity and leave cov out, as in variance_components(fit, 'phi').")
    fit = fit_of(results) if isinstance(results, Results) else None
    if fit is not None and fit.marginal is not None:
        design = fit.problem.design
        if name not in design.blocks or design.sds_of(name) or fit.problem.description.density:
            raise ModelError(f"{name} is already shrunk by random effects. See estimates('sd'), or fit it by time.")
    if not getattr(results, "converged", True):
        raise ModelError("The fit did not converge, so its covariances are not valid. Simplify the model.")
    whole = named(fit or closed_form_of(results), name)
    chosen = whole.take(chosen_rows(whole.labels, subset))
    estimated = (chosen.status != CONFOUNDED) & (chosen.status != FIXED)
    usable = estimated & (chosen.se > 0)
    if (estimated & ~usable).any():
        rows = listing(np.array(chosen.row_names(name))[estimated & ~usable])
        warn(
            f"Left out {rows}: on a boundary, there is no sampling variance. Without such extremes the process "
            "variance is too low. A random effect, as in '~(1|time)', keeps them.",
            ReliabilityWarning,
        )
    kept = chosen.take(np.flatnonzero(usable))
    variables = kept.labels.copy()
    if "time" in variables:
        variables = variables.assign(Time=variables["time"] - whole.labels["time"].min())
        variables = variables.assign(**_time_covariates(results, covariates, kept.labels))
    elif covariates is not None:
        raise ModelError(f"{name} does not vary by time in this fit, so covariates cannot be matched to it.")
    cure = f"Fit {name} freely, as with '~time', and choose one group with subset= if groups share that effect."
    return _checked(
        Series(name, kept.labels, kept.values, dense(kept.cov_root @ kept.cov_root.T), variables), formula, link, cure
    )


def _time_covariates(results: Any, added: Any, labels: pd.DataFrame) -> dict[str, Column]:
    """The fit's and those added, in each row of the series. One that differs by group needs rows that do too."""
    times = (fit_of(results) if isinstance(results, Results) else closed_form_of(results)).times
    occasions = np.searchsorted(times, labels["time"])
    if not isinstance(results, Results):
        return {name: column[occasions] for name, column in align_time_covariates(added, times).items()}
    data, given = fit_of(results).problem.layout.histories, keywords_of(results).get("time_covariates")
    return {
        name: covariate.at(occasions, levels)
        for name, covariate in (time_covariates_of(given, data) | time_covariates_of(added, data)).items()
        if (levels := group_levels(covariate, labels, data)) is not None
    }


def series_from_numbers(
    estimates: Any, name: Any, formula: str, cov: Any, covariates: Any, subset: str | None, link: str
) -> Series:
    if cov is None or subset is not None or not isinstance(name, str | None):
        raise ModelError("A plain series needs cov= and no subset, as in variance_components(estimates, cov=matrix).")
    try:
        values, covariance = np.asarray(estimates, dtype=float), np.asarray(cov, dtype=float)
        variables = (
            pd.DataFrame(covariates if covariates is not None else {}).reset_index(drop=True).rename(columns=str)
        )
    except (TypeError, ValueError):
        raise ModelError("The estimates and cov must be numbers, and covariates a frame or a dict of lists.") from None
    size = values.size
    covariance = np.diag(covariance) if covariance.ndim == 1 else covariance
    if values.ndim != 1 or covariance.shape != (size, size) or (covariates is not None and len(variables) != size):
        raise ModelError(
            f"There are {size} estimates, so they must be one sequence, cov must hold {size} variances or a {size} x "
            f"{size} matrix, and covariates {size} rows."
        )
    if (bad := np.flatnonzero(~np.isfinite(values + np.diag(covariance)))).size or not np.isfinite(covariance).all():
        raise ModelError(
            f"A number is missing in estimate {listing(bad + 1) or 'pairs'} or its cov. Leave such rows out."
        )
    if not np.allclose(covariance, covariance.T, rtol=1e-3, atol=1e-6 * np.abs(covariance).max(initial=0.0)):
        raise ModelError("cov is not symmetric. Give the whole covariance matrix.")
    labels = pd.DataFrame(index=estimates.index if isinstance(estimates, pd.Series) else range(size))
    variables = pd.DataFrame({"Time": np.arange(size)}).assign(**variables)
    cure = "Give a covariance matrix with a positive variance in every direction."
    return _checked(Series(name or "the series", labels, values, covariance, variables), formula, link, cure)


def _checked(series: Series, text: str, link: str, cure: str) -> Series:
    """The series on the link's scale. Its `design` comes in as the variables, and goes out as the matrix."""
    if link not in _LINKS:
        raise ModelError(f"link is {link!r}. {choices(link, _LINKS)}")
    formula, scale, variables = Formula(text, "formula"), LINKS[link], series.design
    if formula.random_terms or any(operand.role == "offset" for operand in formula.operands):
        raise ModelError(f"{formula.place}: leave out random effects and offsets. The process variance is the former.")
    if len(series.values) < 2:
        raise ModelError(f"{series.name} has {len(series.values)} usable estimate(s), which give no variance. {cure}")
    if not np.all((series.values > scale.lowest) & (series.values < scale.highest)):
        raise ModelError(f"Some estimates of {series.name} have no {link}. Use link='identity'.")

    def lookup(name: str) -> Column:
        if name not in variables:
            raise ModelError(f"{formula.place}: there is no variable {name!r}. {choices(name, variables)}")
        return as_column(variables[name])

    fixed = formula.evaluate(lookup, len(variables))[0].fixed
    if len(orthogonal_basis(fixed.matrix).kept) < len(fixed.names) or not 0 < len(fixed.names) < len(variables):
        raise ModelError(
            f"{formula.place}: its {len(fixed.names)} column(s) must be independent, and fewer than the "
            f"{len(variables)} estimates. Simplify it."
        )
    values = scale.predictors(series.values)
    slopes = scale.slope(values, series.values)
    covariance = series.covariance / np.outer(slopes, slopes)
    errors = np.sqrt(np.abs(np.diag(covariance)))
    if not np.all(np.diag(covariance) > 0) or np.linalg.eigvalsh(covariance / np.outer(errors, errors))[0] < 1e-9:
        raise ModelError(f"The estimates of {series.name} are tied to each other or have no error. {cure}")
    name = series.name if link == "identity" else f"{link}({series.name})"
    return Series(name, series.labels, values, covariance, pd.DataFrame(fixed.matrix, columns=fixed.names))
