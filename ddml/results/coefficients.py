"""The bridge to statsmodels: tests of coefficients, and labelled output."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cached_property
from typing import Any, NoReturn

import numpy as np
import pandas as pd
from statsmodels.base.model import LikelihoodModelResults, LikelihoodResultsWrapper, Model

from ddml.arrays import Array
from ddml.errors import ModelError, listing
from ddml.inference.estimates import normal_quantile


def _no_pickles(*args: Any, **kwargs: Any) -> NoReturn:
    """Not available: statsmodels' version works on pickles, which would not open in another version of ddml.

    Parameters
    ----------
    *args, **kwargs
        They are ignored, and the call raises `ModelError`.
    """
    raise ModelError("A saved fit keeps its data, and is opened with ddml.load(path).")


def _no_single_design(*args: Any, **kwargs: Any) -> NoReturn:
    """Not available: statsmodels' version assumes one formula.

    Parameters
    ----------
    *args, **kwargs
        They are ignored, and the call raises `ModelError`.
    """
    raise ModelError("This method assumes one formula. Use params and estimates, or t_test and wald_test by name.")


class Coefficients(LikelihoodModelResults):
    """Statsmodels' results, which keep arrays. `covariance` takes two sets of contrasts, and may give NaN."""

    load = remove_data = staticmethod(_no_pickles)
    predict = t_test_pairwise = wald_test_terms = staticmethod(_no_single_design)

    def __init__(
        self,
        model: Model,
        params: Array,
        covariance: Callable[[Array, Array], Array],
        df_resid: int,
        *,
        bse: Array | None = None,
        untested: Array | bool = False,
        use_t: bool = False,
    ) -> None:
        super().__init__(model, params, None, use_t=use_t)
        # With many groups, the whole matrix is dear, so it waits until a user asks for it.
        del self.normalized_cov_params
        self.df_resid, self._covariance, self._untested = df_resid, covariance, np.broadcast_to(untested, len(params))
        self._bse = bse

    @cached_property
    def normalized_cov_params(self) -> Array:
        return self._covariance(np.eye(len(self.params)), np.eye(len(self.params)))

    @property
    def bse(self) -> Array:
        return np.sqrt(np.diag(self.normalized_cov_params)) if self._bse is None else self._bse.copy()

    @property
    def tvalues(self) -> Array:
        return np.where(self._untested, np.nan, self.params / self.bse)

    def conf_int(self, alpha: float = 0.05) -> Array:
        normal_quantile(alpha)
        return np.where(self._untested[:, None], np.nan, super().conf_int(alpha).reshape(-1, 2))

    def cov_params(
        self, r_matrix: Any = None, column: Any = None, scale: Any = None, cov_p: Any = None, other: Any = None
    ) -> Any:
        if r_matrix is not None and cov_p is None and column is None:
            left, right = (np.asarray(side, dtype=float) for side in (r_matrix, r_matrix if other is None else other))
            covariance = self._covariance(np.atleast_2d(left), np.atleast_2d(right)) * (1 if scale is None else scale)
            return covariance.reshape(left.shape[:-1] + right.shape[:-1])
        covariance = super().cov_params(r_matrix, column, scale, cov_p, other)
        return self.model.data.wrap_output(covariance, "cov") if r_matrix is None and column is None else covariance


class LabelledResults(LikelihoodResultsWrapper):
    """Hands out statsmodels' arrays with the names of the coefficients."""

    load = staticmethod(_no_pickles)

    def __init__(self, coefficients: Coefficients) -> None:
        # The wrapper's own constructor would hide this class's docstring from help().
        self._results = coefficients

    def __dir__(self) -> list[str]:
        return sorted({*object.__dir__(self), *dir(self._results)})

    def cov_params(
        self, r_matrix: Any = None, column: Any = None, scale: Any = None, cov_p: Any = None, other: Any = None
    ) -> Any:
        """The covariance of the coefficients, or of contrasts of them.

        Parameters
        ----------
        r_matrix, column, scale, cov_p, other : optional
            As in statsmodels. A contrast can be determined although its coefficients are not.

        Returns
        -------
        DataFrame or array
            It has NaN for whatever the data do not determine.

        Examples
        --------
        >>> import ddml
        >>> ddml.CJS(ddml.load_sample(), phi="~sex").fit().cov_params().index.tolist()
        ['phi.Intercept', 'phi.sex[T.Male]', 'p.Intercept']
        """
        return self._results.cov_params(r_matrix, column, scale, cov_p, other)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Wald intervals of the coefficients. For standard deviations, see ``estimates("sd")``.

        Parameters
        ----------
        alpha : float
            The intervals have the level ``1 - alpha``.

        Returns
        -------
        DataFrame
            The two ends for each coefficient.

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
        return self._results.model.data.wrap_output(self._results.conf_int(alpha), "columns")

    def t_test(self, r_matrix: Any, *args: Any, **kwargs: Any) -> Any:
        """Statsmodels' test of each contrast.

        Parameters
        ----------
        r_matrix : str or array
            Such as ``"phi.sex[T.Male] = 0"``.
        *args, **kwargs
            As in statsmodels.

        Returns
        -------
        ContrastResults

        Examples
        --------
        >>> import ddml
        >>> ddml.CJS(ddml.load_sample(), phi="~sex").fit().t_test("phi.sex[T.Male] = 0").effect.round(2).tolist()
        [0.07]
        """
        with self._explained():
            return self._results.t_test(r_matrix, *args, **kwargs)

    def wald_test(self, r_matrix: Any, *args: Any, **kwargs: Any) -> Any:
        """Statsmodels' joint test of several contrasts.

        Parameters
        ----------
        r_matrix, *args, **kwargs
            As in `t_test`.

        Returns
        -------
        ContrastResults

        Examples
        --------
        >>> import ddml
        >>> fit = ddml.CJS(ddml.load_sample(), phi="~sex").fit()
        >>> bool(fit.wald_test("phi.sex[T.Male] = 0, p.Intercept = 0").pvalue < 0.05)
        True
        """
        with self._explained():
            return self._results.wald_test(r_matrix, *args, **kwargs)

    def f_test(self, r_matrix: Any, *args: Any, **kwargs: Any) -> Any:
        """The same as `wald_test`, by the F distribution.

        Parameters
        ----------
        r_matrix, *args, **kwargs
            As in `t_test`.

        Returns
        -------
        ContrastResults
        """
        with self._explained():
            return self._results.f_test(r_matrix, *args, **kwargs)

    @contextmanager
    def _explained(self) -> Iterator[None]:
        names = self._results.model.data.xnames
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
                f"{listing(np.array(names)[np.isnan(self._results.bse)])}. Leave those out, or use compare_lr_test."
            ) from None
