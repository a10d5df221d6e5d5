"""The results of the joint model."""

from __future__ import annotations

import warnings

import pandas as pd

from ddml.errors import ModelError, RangeWarning
from ddml.models.base import remade
from ddml.results.results import Results, fit_of


class JointResults(Results):
    """A fitted `JointPradel`."""

    def shared_growth_test(self) -> pd.Series:
        """The likelihood-ratio test that the histories and the abundance data have one growth rate.

        It fits whichever of the shared and separate models this is not.

        Returns
        -------
        Series
            ``statistic``, ``df``, ``pvalue``, and ``delta_aic`` and ``delta_aicc``, which are negative if they favour
            shared growth.
        """
        design, is_shared = fit_of(self).problem.design, self.model.growth == "shared"
        if fit_of(self).problem.data.is_scaffold:
            raise ModelError("There are no capture histories for abundance to share its growth with.")
        drivers = {"lam", "lam_abundance", *(() if "lam" in design.blocks else ("phi", "gamma", "f"))}
        if self.reml or design.slopes or any(design.sds_of(name) for name in drivers & set(design.blocks)):
            raise ModelError(
                "With random growth, density or REML, the shared model is not nested in the other. Fit growth by time."
            )
        with warnings.catch_warnings(action="ignore", category=RangeWarning):
            other = remade(self.model, ["lam_abundance"], growth="separate" if is_shared else "shared").fit()
        shared, separate = (fit.with_c_hat(self.c_hat) for fit in ((self, other) if is_shared else (other, self)))
        if separate.n_params <= shared.n_params:
            raise ModelError("Separate growth adds no parameter that the data determine, so there is nothing to test.")
        statistic, pvalue, df = separate.compare_lr_test(shared)
        deltas = {"delta_aic": shared.qaic - separate.qaic, "delta_aicc": shared.qaicc - separate.qaicc}
        return pd.Series({"statistic": statistic, "df": df, "pvalue": pvalue} | deltas, name="shared_growth_test")
