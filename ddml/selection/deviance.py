"""The analysis of deviance."""

import numpy as np
import pandas as pd
from scipy.special import fdtrc

from ddml.results.hypotheses import likelihood_ratio_test
from ddml.results.results import Results, fit_of


def analysis_of_deviance(constant: Results, covariate: Results, general: Results) -> pd.DataFrame:
    """How much of the variation over time a covariate explains (Skalski, Hoffmann and Smith 1993).

    A likelihood-ratio test of a time covariate is too liberal if it leaves yearly variation unexplained. This F
    test measures the covariate against that variation instead. c-hat cancels from it.

    Parameters
    ----------
    constant, covariate, general : results
        Three fits, each nested in the next: such as ``phi="~1"``, ``"~flood"`` and ``"~time"``.

    Returns
    -------
    DataFrame
        The rows ``covariate``, ``residual`` and ``total``, with ``df``, ``deviance``, ``mean_deviance``, ``share``
        of the total (R squared), ``F`` and ``pvalue``.

    Examples
    --------
    >>> import ddml
    >>> fits = [ddml.CJS(ddml.load_sample(), phi=phi).fit() for phi in ("~1", "~Time", "~time")]
    >>> ddml.analysis_of_deviance(*fits).index.tolist()
    ['covariate', 'residual', 'total']
    """
    pairs = {"covariate": (covariate, constant), "residual": (general, covariate)}
    rows = {}
    for name, (large, small) in pairs.items():
        statistic, _, df = likelihood_ratio_test(fit_of(large), fit_of(small))
        rows[name] = (df, statistic * large.c_hat)
    table = pd.DataFrame.from_dict(rows, orient="index", columns=["df", "deviance"])
    table.loc["total"] = table.sum()
    means = table["deviance"] / table["df"]
    ratio = means["covariate"] / max(means["residual"], 1e-300)
    return table.astype({"df": int}).assign(
        mean_deviance=means,
        share=table["deviance"] / table["deviance"]["total"],
        F=[ratio, np.nan, np.nan],
        pvalue=[fdtrc(*table["df"].iloc[:2], ratio), np.nan, np.nan],
    )
