"""Saved fits, opened again. A file only names one of a fixed list of models, so opening it runs no code."""

import json
import os
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from ddml.data.documents import decoded
from ddml.data.files import FilePath
from ddml.density import joint_density, robust  # noqa: F401 (special cases of the models, which register themselves)
from ddml.density.barker import BarkerRegression
from ddml.density.integrated.model import IPM
from ddml.density.joint import JointPradel
from ddml.density.pradel import DensityPradel
from ddml.density.selection import DensityModelSet
from ddml.density.spatial.model import DensitySCR
from ddml.design.logicals import IndicatorFormula, is_logical
from ddml.errors import DataError, DdmlWarning, ModelError, ReliabilityWarning, listing, warn
from ddml.inference.maximum import Maximum
from ddml.models import hidden_cjs, hidden_open  # noqa: F401
from ddml.models.base import FormulaModel
from ddml.models.cjs import CJS
from ddml.models.count_index import CountIndexPradel
from ddml.models.jolly_seber import JollySeber
from ddml.models.multistate import Multistate
from ddml.models.origins import Origins
from ddml.models.popan import POPAN
from ddml.models.pradel import Pradel
from ddml.models.results import Results
from ddml.models.robust_design import RobustDesign
from ddml.models.robust_pradel import RobustPradel
from ddml.models.saving import FORMAT, FORMAT_VERSION, latent_names
from ddml.models.seniority import Seniority
from ddml.selection.model_set import ModelSet

MODELS: dict[str, type[FormulaModel]] = {
    model.__name__: model
    for model in (
        CJS,
        Pradel,
        POPAN,
        Seniority,
        CountIndexPradel,
        JointPradel,
        DensityPradel,
        RobustDesign,
        RobustPradel,
        Multistate,
        Origins,
        IPM,
        DensitySCR,
    )
}


def load(path: FilePath, *, model: type | None = None) -> Any:
    """Open a fit or a model set that ``save`` wrote. Nothing is refitted, and no code in the file is run.

    Parameters
    ----------
    path : path
    model : class, optional
        For a model of your own, its class.

    Examples
    --------
    >>> import ddml, os, tempfile
    >>> path = os.path.join(tempfile.mkdtemp(), "fit.json")
    >>> ddml.CJS(ddml.load_sample(), phi="~sex").fit().save(path)
    >>> ddml.load(path).params.index.tolist()
    ['phi.Intercept', 'phi.sex[T.Male]', 'p.Intercept']
    """
    document = _document(path)
    try:
        return _restored(decoded(document), model)
    except (DataError, ModelError) as error:
        raise type(error)(f"{path}: {error}") from None
    except (ArithmeticError, AttributeError, LookupError, RecursionError, TypeError, ValueError) as error:
        raise DataError(
            f"{path} is damaged ({type(error).__name__}: {error}). Restore it from a copy, or fit the model again."
        ) from error


def _document(path: FilePath) -> dict[str, Any]:
    if not isinstance(path, str | os.PathLike):
        raise DataError(f"Give the path of a saved fit, such as 'fit.json', not a {type(path).__name__}.")
    try:
        document = json.loads(Path(os.path.expanduser(path)).read_bytes())
    except OSError as error:
        raise DataError(f"Cannot open {path}: {error.strerror}. Check the path.") from None
    except (ValueError, RecursionError):
        raise DataError(
            f"{path} is not complete JSON, so it is no saved fit, or a damaged one. For capture data, use ddml.read."
        ) from None
    version = (
        document.get("format_version") if isinstance(document, dict) and document.get("format") == FORMAT else None
    )
    if type(version) is not int or version < 1:
        raise DataError(f"{path} was not written by ddml's save. For capture data, use ddml.read.")
    if version > FORMAT_VERSION:
        raise DataError(
            f"{path} has format version {version}, from a newer ddml ({document.get('ddml_version')}). This one "
            f"reads versions up to {FORMAT_VERSION}. Upgrade ddml to open it."
        )
    return document


def _restored(state: dict[str, Any], own_model: type | None) -> Any:
    match state["kind"]:
        case "fit":
            return _fit(state, own_model)
        case "model_set" | "density_model_set":
            parts = {name: own | {"data": state["data"][own["data"]]} for name, own in state["fits"].items()}
            fits = {name: _fit(own, own_model) for name, own in parts.items()}
            if state["kind"] == "density_model_set":
                return DensityModelSet(fits, state["slopes"])
            return ModelSet(fits, state["criterion"], state["failed"])
        case "jolly_seber":
            return JollySeber._restored(state)
        case "barker":
            return BarkerRegression._restored(state)
    raise DataError(f"it holds a {state['kind']!r}, which this version of ddml does not know. Upgrade ddml.")


def _fit(state: dict[str, Any], own_model: type | None) -> Results:
    kind = MODELS.get(state["model"], own_model)
    if kind is None and "." not in state["model"]:
        raise DataError(f"it holds a {state['model']}, which this version of ddml does not know. Upgrade ddml.")
    if not (isinstance(kind, type) and issubclass(kind, FormulaModel)):
        name = state["model"].rpartition(".")[2]
        raise ModelError(
            f"it holds a model of your own, whose code is not saved. Open it with load(path, model={name})."
        )
    with warnings.catch_warnings(action="ignore", category=DdmlWarning):
        model = kind(state["data"], **_options(state))
    point, search = _point(model, state["params"]), state["search"]
    point[model._design.latent] = [state["random_effects"][sd][level] for sd, level in latent_names(model)]
    inside = point if model._design.is_mixed else _point(model, search["interior"])
    facts = bool(state["converged"]), int(search["iterations"]), inside, bool(search["several_maxima"])
    maximum = Maximum(point, float(state["llf"]), point[:0], *facts, float(search["barrier"]))
    fit, llf = model._restored(maximum, bool(state["reml"]))
    if not abs(llf - fit.llf) < 1e-3:
        warn(
            f"{model._title}: the saved estimates give a log-likelihood of {llf:.4f}, not the saved {fit.llf:.4f}. The "
            "file or the model has changed since, so run fit.model.fit() before you use them.",
            ReliabilityWarning,
        )
    return fit._with_errors(state["cov_type"], state["c_hat"])._wrapped()


def _options(state: dict[str, Any]) -> dict[str, Any]:
    """A file that does not list the formulas whose logicals are numbers is from ddml 0.1, in which all were."""
    listed = state.get("indicator_formulas", [name.partition(".")[0] for name in state["params"]])
    options = {
        name: IndicatorFormula(option) if name in listed and isinstance(option, str) else option
        for name, option in state["options"].items()
    }
    if isinstance(table := options.get("time_covariates"), pd.DataFrame):
        # JSON keeps no type for a logical column with gaps.
        gapped = [name for name, column in table.items() if column.dtype == object and is_logical(column)]
        options["time_covariates"] = table.astype(dict.fromkeys(gapped, "boolean"))
    return options


def _point(model: FormulaModel, named: Mapping[str, float]) -> Any:
    if set(named) != set(model._design.names):
        raise DataError(f"its coefficients are {listing(named)}, but its model has {listing(model._design.names)}.")
    return model._coordinates(pd.Series(named, dtype=float))
