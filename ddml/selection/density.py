"""Whether density acts on growth, on survival, on both or on neither, weighed by AICc."""

from typing import Any

import numpy as np
import pandas as pd

from ddml.data.histories import Histories
from ddml.design.formula import Formula
from ddml.errors import ModelError
from ddml.escaping import printable_lines
from ddml.inference.estimates import normal_quantile
from ddml.models.density.pradel import DensityPradel
from ddml.results.results import Results
from ddml.results.summary import html_report
from ddml.selection.fit_set import fit_set
from ddml.selection.model_set import ModelSet

_CAVEAT = "Weights favour density on growth even where there is none. Test it with density_test."


class DensityModelSet(ModelSet):
    """A `ModelSet` whose ``slopes`` has a row for each slope on density.

    ``weight`` sums the weights of the models that hold the slope. ``estimate`` is its average over all four,
    as 0 where it is absent, and ``se``, ``lower`` and ``upper`` include the spread between the models.
    """

    def __init__(self, fits: dict[str, Results], names: list[str]) -> None:
        super().__init__(fits, "aicc")
        weights, z, rows = self.table["weight"].to_numpy(), normal_quantile(0.05), {}
        for name in names:
            held = np.array([f"{name}.density" in fit.params for fit in self.fits.values()])
            slopes, errors = (
                np.array([getattr(fit, field).get(f"{name}.density", 0.0) for fit in self.fits.values()])
                for field in ("params", "bse")
            )
            average = weights @ slopes
            se = np.sqrt(weights @ (errors**2 + (slopes - average) ** 2))
            rows[name] = [weights @ held, average, se, average - z * se, average + z * se]
        self.slopes = pd.DataFrame.from_dict(
            rows, orient="index", columns=["weight", "estimate", "se", "lower", "upper"]
        )

    def __repr__(self) -> str:
        return printable_lines(f"{super().__repr__()}\n\n{self.slopes.round(3)}\n\n{_CAVEAT}")

    def _repr_html_(self) -> str:
        return super()._repr_html_() + html_report([self.slopes], [_CAVEAT])

    def _state(self) -> dict[str, Any]:
        return super()._state() | {"kind": "density_model_set", "slopes": list(self.slopes.index)}


def density_models(
    data: Histories, *, lam: str | None = None, f: str | None = None, phi: str = "~(1|time)", **options: Any
) -> DensityModelSet:
    """Fit the four models with and without density on growth and on survival.

    This is the counterpart of the variable selection of Tenan et al. (2019). It describes the evidence, and
    is no test: AICc shares the bias of the slope.

    Parameters
    ----------
    data : Histories
    lam, f, phi : str
        Formulas without ``density``, to which it is added. `lam` is ``"~(1|time)"`` unless `f` is given.
    **options
        The other options of `DensityPradel`.

    Returns
    -------
    ModelSet
        It also has ``slopes``, with the summed weight and the average of each slope on density.

    Examples
    --------
    >>> import ddml
    >>> ddml.density_models(ddml.load_sample()).slopes.index.tolist()
    ['lam', 'phi']
    """
    if lam is not None and f is not None:
        raise ModelError("density_models was given lam and f. Give one: the other follows from it.")
    if "reml" in options:
        raise ModelError("Fits by REML with different slopes cannot be compared. Leave reml out.")
    growth = {"f": f} if f is not None else {"lam": "~(1|time)" if lam is None else lam}
    formulas = {name: Formula(text, name, True) for name, text in (growth | {"phi": phi}).items()}
    for formula in formulas.values():
        if formula.slope_terms:
            raise ModelError(f"{formula.place}: leave density out, since density_models adds it.")
    texts: dict[str, Any] = {name: [one.text, f"~density + {one.text[1:]}"] for name, one in formulas.items()}
    models = fit_set(DensityPradel, data, **(options | texts))
    if models.failed:
        raise ModelError(next(iter(models.failed.values())))
    return DensityModelSet(models.fits, list(formulas))
