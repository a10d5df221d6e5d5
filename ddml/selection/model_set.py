"""Fitted models, ranked by an information criterion."""

from collections.abc import Iterable, Mapping
from numbers import Real

import numpy as np
import pandas as pd

from ddml.errors import ConvergenceWarning, ModelError, choices, listing, warn
from ddml.models.criteria import CRITERIA, information_criterion
from ddml.models.results import Results, require_comparable

_TITLES = {"aicc": "AICc", "aic": "AIC", "bic": "BIC"}


class ModelSet:
    """Fits ranked by `compare`.

    Attributes
    ----------
    table : DataFrame
        A row a model, best first: ``model``, ``n_params``, ``llf``, ``criterion``, ``delta``, ``weight``
        and ``deviance``.
    fits : dict
        The results by name, in the same order.
    c_hat : float
    """

    def __init__(self, fits: Mapping[str, Results], c_hat: float, criterion: str) -> None:
        scores = {
            name: information_criterion(criterion, fit.llf, fit.n_params, fit.nobs, c_hat) for name, fit in fits.items()
        }
        if not np.isfinite(min(scores.values())):
            raise ModelError("Every model has too many parameters for AICc on these data. Use criterion='aic'.")
        self.fits = {name: fits[name] for name in sorted(scores, key=scores.__getitem__)}
        self.c_hat, self._title = c_hat, "Q" * (c_hat != 1) + _TITLES[criterion]
        values = np.array([scores[name] for name in self.fits])
        support = np.exp(-(values - values[0]) / 2)
        self.table = pd.DataFrame(
            {
                "model": list(self.fits),
                "n_params": [fit.n_params for fit in self.fits.values()],
                "llf": [fit.llf for fit in self.fits.values()],
                "criterion": values,
                "delta": values - values[0],
                "weight": support / support.sum(),
                "deviance": [fit.deviance for fit in self.fits.values()],
            }
        )

    @property
    def best(self) -> Results:
        """The fit with the least criterion."""
        return next(iter(self.fits.values()))

    def __repr__(self) -> str:
        return self._text(list(self.table.columns[1:]))

    def _text(self, columns: list[str]) -> str:
        table = self.table.set_index("model")[columns].rename(columns={"criterion": self._title}).rename_axis(None)
        text = table.to_string(formatters={"weight": "{:.3f}".format}, float_format="{:.2f}".format)
        return f"{text}\nNot converged: {listing(self._unconverged)}." if self._unconverged else text

    @property
    def _unconverged(self) -> list[str]:
        return [name for name, fit in self.fits.items() if not fit.converged]


def compare(
    fits: Iterable[Results] | Mapping[str, Results], *, c_hat: float = 1.0, criterion: str = "aicc"
) -> ModelSet:
    """Rank fits of one family to the same data, with Akaike weights (Burnham and Anderson 2002).

    Parameters
    ----------
    fits : list of results, or dict of them by name
        In a list, each is named by its formulas.
    c_hat : float
        The overdispersion. It divides -2 llf and nothing else, and is not counted as a parameter, as in MARK.
    criterion : {"aicc", "aic", "bic"}

    Examples
    --------
    >>> import ddml
    >>> data = ddml.load_sample()
    >>> models = ddml.compare([ddml.CJS(data, phi=phi).fit() for phi in ("~1", "~time")])
    >>> list(models.table)
    ['model', 'n_params', 'llf', 'criterion', 'delta', 'weight', 'deviance']
    """
    if str(criterion).lower() not in CRITERIA:
        raise ModelError(f"criterion: {criterion!r} is unknown. {choices(criterion, CRITERIA)} For QAICc, give c_hat.")
    if not isinstance(c_hat, Real) or not 1 <= float(c_hat) < np.inf:
        raise ModelError(f"c_hat is {c_hat!r}. Give a number of at least 1; use 1 for an estimate below that.")
    results = list(fits.values() if isinstance(fits, Mapping) else fits) if isinstance(fits, Iterable) else []
    if not results:
        raise ModelError("compare needs a list of fits, as in ddml.compare([fit1, fit2]).")
    require_comparable(results)
    names = map(str, fits) if isinstance(fits, Mapping) else (fit.model._title for fit in results)
    models = ModelSet(dict(zip(_distinct(names), results, strict=True)), float(c_hat), criterion.lower())
    if models._unconverged:
        warn(
            f"Not converged, and so perhaps ranked too low: {listing(models._unconverged)}.",
            ConvergenceWarning,
        )
    return models


def _distinct(names: Iterable[str]) -> list[str]:
    """Models may differ only in their links, fixed values or covariates, and so share a name."""
    distinct: list[str] = []
    for position, name in enumerate(names, start=1):
        distinct.append(f"{name} [fit {position}]" if name in distinct else name)
    return distinct
