"""The bridge to statsmodels: tests of coefficients, and labelled output."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, ClassVar, NoReturn

import numpy as np
from statsmodels.base.model import LikelihoodModelResults, LikelihoodResultsWrapper
from statsmodels.base.wrapper import populate_wrapper

from ddml.data.files import FilePath
from ddml.errors import ModelError, listing
from ddml.inference.estimates import normal_quantile
from ddml.models.saving import Saves


def _no_pickles(*args: Any, **kwargs: Any) -> NoReturn:
    """Not available: statsmodels' version works on pickles, which would not open in another version of ddml."""
    raise ModelError("A saved fit keeps its data, and is opened with ddml.load(path).")


def _no_single_design(*args: Any, **kwargs: Any) -> NoReturn:
    """Not available: statsmodels' version assumes one formula."""
    raise ModelError("This method assumes one formula. Use params and estimates, or t_test and wald_test by name.")


class CoefficientResults(Saves, LikelihoodModelResults):
    """Statsmodels' results, with clear errors and without the methods that would mislead."""

    load = remove_data = staticmethod(_no_pickles)
    predict = t_test_pairwise = wald_test_terms = staticmethod(_no_single_design)

    def cov_params(
        self, r_matrix: Any = None, column: Any = None, scale: Any = None, cov_p: Any = None, other: Any = None
    ) -> Any:
        """The covariance of the coefficients, or of contrasts of them. The arguments are statsmodels'."""
        covariance = super().cov_params(r_matrix, column, scale, cov_p, other)
        return self.model.data.wrap_output(covariance, "cov") if r_matrix is None and column is None else covariance

    def conf_int(self, alpha: float = 0.05) -> Any:
        """Wald intervals of the coefficients, at the level ``1 - alpha``.

        Examples
        --------
        >>> import ddml
        >>> fit = ddml.CJS(ddml.load_sample(), phi="~sex").fit()
        >>> fit.conf_int().round(2)
                            0     1
        phi.Intercept    0.46  0.61
        phi.sex[T.Male] -0.04  0.17
        p.Intercept      0.33  0.49
        """
        normal_quantile(alpha)
        return super().conf_int(alpha).reshape(-1, 2)

    def t_test(self, r_matrix: Any, *args: Any, **kwargs: Any) -> Any:
        """Statsmodels' test of each contrast, such as ``"phi.sex[T.Male] = 0"``.

        Examples
        --------
        >>> import ddml
        >>> fit = ddml.CJS(ddml.load_sample(), phi="~sex").fit()
        >>> fit.t_test("phi.sex[T.Male] = 0").effect.round(2).tolist()
        [0.07]
        """
        with self._explained():
            return super().t_test(r_matrix, *args, **kwargs)

    def wald_test(self, r_matrix: Any, *args: Any, **kwargs: Any) -> Any:
        """Statsmodels' joint test of several contrasts.

        Examples
        --------
        >>> import ddml
        >>> fit = ddml.CJS(ddml.load_sample(), phi="~sex").fit()
        >>> bool(fit.wald_test("phi.sex[T.Male] = 0, p.Intercept = 0").pvalue < 0.05)
        True
        """
        with self._explained():
            return super().wald_test(r_matrix, *args, **kwargs)

    @contextmanager
    def _explained(self) -> Iterator[None]:
        names = self.model.data.xnames
        try:
            yield
        except TypeError:
            raise
        except Exception as error:  # patsy and formulaic each have errors of their own
            if "non-normal" not in str(error):
                cause = str(error).partition("\n")[0]
                raise ModelError(
                    f"Cannot read the contrast ({cause}). Use these names: {listing(names, 30)}."
                ) from error
            raise ModelError(
                f"The test rests on coefficients that the data do not determine, among "
                f"{listing(np.array(names)[np.isnan(self.bse)])}. Leave those out, or use compare_lr_test."
            ) from None


class LabelledResults(LikelihoodResultsWrapper):
    """Results keep arrays, which `t_test` needs. This wrapper hands them out with their names."""

    _wrap_methods: ClassVar = {"conf_int": "columns"}
    load = staticmethod(_no_pickles)

    def save(self, path: FilePath) -> None:
        self._results.save(path)

    save.__doc__ = Saves.save.__doc__

    def cov_params(self, *args: Any, **kwargs: Any) -> Any:
        """The covariance of the coefficients, or of contrasts of them. The arguments are statsmodels'."""
        return self._results.cov_params(*args, **kwargs)

    def __repr__(self) -> str:
        return repr(self._results)


populate_wrapper(LabelledResults, CoefficientResults)
