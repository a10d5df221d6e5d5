"""What a saved file holds. `ddml.loading` opens it again."""

import json
from collections.abc import Mapping
from typing import Any, NamedTuple

from ddml.arrays import Array
from ddml.core.fit import Fit
from ddml.core.problem import Problem
from ddml.data.documents import encoded
from ddml.data.files import FilePath, write_atomically
from ddml.design.logicals import IndicatorFormula
from ddml.design.time_covariates import time_covariates_table
from ddml.errors import label
from ddml.results.sandwich import cov_type_of
from ddml.version import VERSION

FORMAT, FORMAT_VERSION = "ddml", 1


class Call(NamedTuple):
    """How a model was made. Options are keyword-only, so these make it again."""

    model: type
    data: Any
    keywords: Mapping[str, Any]


def save_state(path: FilePath, state: dict[str, Any]) -> None:
    """`state` holds plain values, with a "kind" that tells how to rebuild it."""
    header = {"format": FORMAT, "format_version": FORMAT_VERSION, "ddml_version": VERSION}
    write_atomically(path, json.dumps(header | encoded(state), allow_nan=False) + "\n")


def fit_state(fit: Fit[Any], call: Call, bse: Array) -> dict[str, Any]:
    """Coefficients go by name, since the coordinates behind them are free to change between versions."""
    design, maximum, kind, options = fit.problem.design, fit.solution.maximum, call.model, dict(call.keywords)
    if options.get("time_covariates") is not None:
        options["time_covariates"] = time_covariates_table(options["time_covariates"], fit.problem.layout.histories)
    if options.get("design"):
        options["design"] = {name: frame.reset_index(drop=True) for name, frame in options["design"].items()}
    modes: dict[str, dict[str, float]] = {}
    for (sd, level), value in zip(latent_names(fit.problem), fit.point[design.latent], strict=True):
        modes.setdefault(sd, {})[level] = value

    def named(values: Array) -> dict[str, float]:
        return dict(zip(design.names, values.tolist(), strict=True))

    return {
        "kind": "fit",
        "model": kind.__name__ if kind.__module__.startswith("ddml.") else f"{kind.__module__}.{kind.__name__}",
        "data": call.data,
        "options": options,
        "indicator_formulas": [name for name, text in options.items() if isinstance(text, IndicatorFormula)],
        "params": named(design.to_coefficients @ fit.point),
        "bse": named(bse),
        "random_effects": modes,
        "llf": fit.llf,
        "n_params": fit.solution.n_params,
        "converged": fit.converged,
        "reml": fit.reml,
        "cov_type": cov_type_of(fit),
        "c_hat": fit.solution.c_hat,
        "losses_by_group": True,
        "adjustments": [list(adjustment) for adjustment in fit.adjustments],
        "search": {
            "iterations": maximum.iterations,
            "several_maxima": maximum.is_multimodal,
            "barrier": maximum.barrier,
            "interior": named(design.to_coefficients @ maximum.inside),
        },
    }


def latent_names(problem: Problem[Any]) -> list[tuple[str, str]]:
    """The standard deviation and the level of each latent coordinate, in order."""
    design, times = problem.design, problem.layout.times.tolist()
    return [
        (f"{name}.sd({term})", level)
        for name, block in design.blocks.items()
        if block.coding
        for term in block.predictor.random_terms
        for level in block.coding.levels[term]
    ] + [(name, label(times[at])) for name, part in design.appended.items() for at in part.occasions]
