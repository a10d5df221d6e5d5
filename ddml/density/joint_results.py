"""The results of the joint model."""

from __future__ import annotations

import warnings
from typing import TYPE_CHECKING, Any, NoReturn

import pandas as pd

from ddml.errors import ModelError, RangeWarning
from ddml.models.mixed_results import MixedResults
from ddml.models.results import Results

if TYPE_CHECKING:
    from ddml.density.joint import JointPradel


class JointResults(Results):
    """A fitted `JointPradel`."""

    model: JointPradel

    def density_test(self, *args: Any, **kwargs: Any) -> NoReturn:
        """Not available without ``growth="density"``."""
        raise ModelError("This fit has no density term. Use JointPradel(..., growth='density').")

    def shared_growth_test(self) -> pd.Series:
        """The likelihood-ratio test that the histories and the abundance data have one growth rate.

        It fits whichever of the shared and separate models this is not. The result holds ``statistic``, ``df``,
        ``pvalue``, and ``delta_aic`` and ``delta_aicc``, which are negative if they favour shared growth.
        """
        model, design = self.model, self.model._design
        if model._is_alone:
            raise ModelError("There are no capture histories for abundance to share its growth with.")
        drivers = {"lam", "lam_abundance"} if model._form == "lam" else {"phi", model._form, "lam_abundance"}
        if self.reml or any(design.sds_of(name) for name in drivers & set(design.blocks)):
            raise ModelError(
                "With random growth or REML, the shared model is not nested in the other. Fit growth by time."
            )
        options = model._keywords_without("lam_abundance")
        is_shared = model.growth == "shared"
        options["growth"] = "separate" if is_shared else "shared"
        with warnings.catch_warnings(action="ignore", category=RangeWarning):
            other = type(model)(model._source, **options).fit()
        shared, separate = (own.with_c_hat(self.c_hat) for own in ((self, other) if is_shared else (other, self)))
        if separate.n_params <= shared.n_params:
            raise ModelError("Separate growth adds no parameter that the data determine, so there is nothing to test.")
        statistic, pvalue, df = separate.compare_lr_test(shared)
        deltas = {"delta_aic": shared.qaic - separate.qaic, "delta_aicc": shared.qaicc - separate.qaicc}
        return pd.Series({"statistic": statistic, "df": df, "pvalue": pvalue} | deltas, name="shared_growth_test")


class MixedJointResults(JointResults, MixedResults):
    """The same, with random effects."""
