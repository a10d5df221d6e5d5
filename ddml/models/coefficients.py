"""The bridge to statsmodels: tests of coefficients, and labelled output."""

from typing import Any, ClassVar, NoReturn

from statsmodels.base.model import LikelihoodModelResults
from statsmodels.base.wrapper import ResultsWrapper, populate_wrapper

from ddml.errors import ModelError


def _no_pickles(*args: Any, **kwargs: Any) -> NoReturn:
    """Not available: a pickle would not open in another version of ddml."""
    raise ModelError("A fit cannot be saved or loaded. Keep the script, or write fit.estimates(name) to CSV.")


class CoefficientResults(LikelihoodModelResults):
    """Statsmodels' results, with a labelled covariance and without pickles."""

    save = load = remove_data = staticmethod(_no_pickles)

    def cov_params(
        self,
        r_matrix: Any = None,
        column: Any = None,
        scale: Any = None,
        cov_p: Any = None,
        other: Any = None,
    ) -> Any:
        """The covariance of the coefficients, or of contrasts of them. The arguments are statsmodels'."""
        covariance = super().cov_params(r_matrix, column, scale, cov_p, other)
        return self.model.data.wrap_output(covariance, "cov") if r_matrix is None and column is None else covariance


class Labelled(ResultsWrapper):
    """Results keep arrays, which `t_test` needs. This wrapper hands them out with their names."""

    _wrap_attrs: ClassVar = {
        **dict.fromkeys(["params", "bse", "tvalues", "pvalues"], "columns"),
        "normalized_cov_params": "cov",
    }
    _wrap_methods: ClassVar = {"conf_int": "columns"}
    save = load = staticmethod(_no_pickles)

    def __repr__(self) -> str:
        return repr(self._results)


populate_wrapper(Labelled, LikelihoodModelResults)
