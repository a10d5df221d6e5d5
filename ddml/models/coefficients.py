"""The bridge to statsmodels: tests of coefficients, and labelled output."""

from typing import Any, ClassVar, NoReturn

from statsmodels.base.model import LikelihoodModelResults
from statsmodels.base.wrapper import ResultsWrapper, populate_wrapper

from ddml.errors import ModelError


def _no_pickles(*args: Any, **kwargs: Any) -> NoReturn:
    """Not available: a pickle would not open in another version of ddml."""
    raise ModelError("A fit cannot be saved or loaded. Keep the script, or write fit.estimates(name) to CSV.")


class CoefficientResults(LikelihoodModelResults):
    """Statsmodels' results, without the methods that assume one design matrix or write pickles."""

    save = load = remove_data = staticmethod(_no_pickles)

    def predict(self, *args: Any, **kwargs: Any) -> NoReturn:
        """Not available: statsmodels' version assumes one design matrix."""
        raise ModelError("There is no predict. Use fit.estimates(name) or fit.params.")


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
