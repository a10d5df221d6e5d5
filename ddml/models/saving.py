"""What a saved file holds. `ddml.loading` opens it again."""

from __future__ import annotations

import json
from typing import TYPE_CHECKING, Any

import ddml
from ddml.arrays import Array
from ddml.data.documents import encoded
from ddml.data.files import FilePath, write_atomically
from ddml.design.logicals import IndicatorFormula
from ddml.errors import label

if TYPE_CHECKING:
    from ddml.models.results import Results

FORMAT, FORMAT_VERSION = "ddml", 1


class Saves:
    """Anything that can state itself as plain values, with a "kind" that tells how to rebuild it."""

    def save(self, path: FilePath) -> None:
        """Write the data, the model and the estimates as JSON, which `ddml.load` opens in this and later versions.

        Examples
        --------
        >>> import ddml, pathlib, tempfile
        >>> path = pathlib.Path(tempfile.mkdtemp()) / "fit.json"
        >>> ddml.CJS(ddml.load_sample()).fit().save(path)
        >>> ddml.load(path).n_params
        2
        """
        header = {"format": FORMAT, "format_version": FORMAT_VERSION, "ddml_version": ddml.__version__}
        write_atomically(path, json.dumps(header | encoded(self._state()), allow_nan=False) + "\n")

    def _state(self) -> dict[str, Any]:
        raise NotImplementedError


def fit_state(fit: Results) -> dict[str, Any]:
    """Coefficients go by name, since the coordinates behind them are free to change between versions."""
    model, maximum = fit.model, fit._solution.maximum

    def named(values: Array) -> dict[str, float]:
        return dict(zip(model._design.names, values.tolist(), strict=True))

    kind = type(model)
    return {
        "kind": "fit",
        "model": kind.__name__ if kind.__module__.startswith("ddml.") else f"{kind.__module__}.{kind.__name__}",
        "data": model._source,
        "options": model._options(),
        "indicator_formulas": [name for name, text in model._keywords.items() if isinstance(text, IndicatorFormula)],
        "params": named(fit.params),
        "bse": named(fit.bse),
        "random_effects": _modes(fit),
        "llf": fit.llf,
        "n_params": fit.n_params,
        "converged": fit.converged,
        "reml": fit.reml,
        "cov_type": fit.cov_type,
        "c_hat": fit.c_hat,
        "search": {
            "iterations": maximum.iterations,
            "several_maxima": maximum.has_rivals,
            "barrier": maximum.barrier,
            "interior": named(model._design.to_coefficients @ maximum.inside),
        },
    }


def latent_names(model: Any) -> list[tuple[str, str]]:
    """The standard deviation and the level of each latent coordinate, in order."""
    times = model._histories._times.tolist()
    of_covariates = [(name, label(times[at])) for name, own in model._design.appended.items() for at in own.occasions]
    return [
        (f"{name}.sd({term})", level)
        for name, block in model._design.blocks.items()
        for term in block.predictor.random_terms
        for level in block.coding.levels[term]
    ] + of_covariates


def _modes(fit: Results) -> dict[str, dict[str, float]]:
    modes: dict[str, dict[str, float]] = {}
    values = fit._solution.maximum.point[fit.model._design.latent]
    for (sd, level), value in zip(latent_names(fit.model), values, strict=True):
        modes.setdefault(sd, {})[level] = value
    return modes
