"""The results of a likelihood fit. One class serves every model, since it asks the description what it can derive."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from numbers import Integral
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd
from statsmodels.iolib.summary import Summary
from statsmodels.stats.contrast import WaldTestResults

from ddml.arrays import Seed
from ddml.core.coordinates import Params
from ddml.core.fit import Adjustment, Fit
from ddml.core.stack import laplace_of
from ddml.data.files import FilePath
from ddml.errors import ModelError, ReliabilityWarning, warn
from ddml.escaping import printable
from ddml.forecast import equilibrium
from ddml.forecast.check import ForecastCheck, forecast_check
from ddml.forecast.forecast import Forecast, forecast_of
from ddml.forecast.projection import Futures, Scenario
from ddml.forecast.risk import check_harvest, safe_harvest
from ddml.forecast.scenario import ByGroup
from ddml.inference.mixed.importance import importance_check
from ddml.inference.parallel import Jobs, task_seeds
from ddml.plots.figures import name_time_unit
from ddml.results import diagnostics, growth, hypotheses
from ddml.results.coefficients import Coefficients, LabelledResults
from ddml.results.criteria import criterion_of
from ddml.results.density import slopes
from ddml.results.density.interval import DensityInterval
from ddml.results.density.plotting import plot_on_density
from ddml.results.density.test import DensityTest
from ddml.results.early import covariates_of, early_model
from ddml.results.goodness import SimulatedFit, simulated_fit
from ddml.results.intervals.methods import Intervals, estimates_table
from ddml.results.intervals.profiles import Profile, profile_curve
from ddml.results.plotting import plot_fit
from ddml.results.prediction import Prediction
from ddml.results.sandwich import SANDWICH, cov_type_of, with_errors
from ddml.results.saving import Call, fit_state, save_state
from ddml.results.summary import coefficient_summary, fit_notes, rounded
from ddml.results.tables import covariance_table, named

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Results(LabelledResults):
    """A fitted likelihood model.

    With random effects, the likelihood is Laplace's approximation. Estimates by level are then the modes, and
    ``params`` holds each standard deviation too, as ``"phi.sd(time)"``.

    Attributes
    ----------
    params, bse : Series
        The coefficients on the link scale, and their standard errors. An error is NaN where the data do
        not determine the coefficient; its value is then one of many that fit equally well.
    llf : float
        The greatest log-likelihood.
    nobs : int
        MARK's effective sample size.
    n_params : int
        The number of identifiable parameters, those on a boundary included.
    aic, aicc, bic : float
    c_hat, qaic, qaicc : float
        The overdispersion that the errors allow for, and the criteria in which it divides -2 llf.
    converged : bool
    reml : bool
        Whether ``llf`` is the restricted log-likelihood.

    Examples
    --------
    >>> import ddml
    >>> fit = ddml.CJS(ddml.load_sample(), phi="~sex").fit()
    >>> fit.params.round(2).to_dict()
    {'phi.Intercept': 0.53, 'phi.sex[T.Male]': 0.07, 'p.Intercept': 0.41}
    >>> fit.bse.round(2).tolist()
    [0.04, 0.05, 0.04]
    >>> fit.converged, fit.n_params, fit.nobs
    (True, 3, 5101)
    >>> [round(score) for score in (fit.llf, fit.aic, fit.aicc, fit.bic, fit.deviance)]
    [-5451, 10907, 10907, 10927, 2410]
    """

    def __init__(self, model: Any, fit: Fit[Any], call: Call) -> None:
        n_params, nobs = fit.solution.n_params, fit.problem.data.nobs
        params = fit.problem.design.to_coefficients @ fit.point
        super().__init__(
            Coefficients(model, params, fit.covariance, nobs - n_params, bse=fit.standard_errors, untested=fit.is_sd)
        )
        self.model, self._fit, self._call = model, fit, call
        self.llf, self.nobs, self.n_params, self.df_model = fit.llf, nobs, n_params, n_params
        self.converged, self.reml, self.c_hat, self.cov_type = (
            fit.converged,
            fit.reml,
            fit.solution.c_hat,
            cov_type_of(fit),
        )
        self.aic, self.aicc, self.bic = (criterion_of(fit, name, 1.0) for name in ("aic", "aicc", "bic"))
        self.qaic, self.qaicc = (criterion_of(fit, name, self.c_hat) for name in ("aic", "aicc"))

    @property
    def deviance(self) -> float:
        """Twice the distance from the saturated model of the same groups."""
        return self._fit.deviance

    @property
    def adjustments(self) -> pd.DataFrame:
        """What `ddml.fit_adjusted` added to the model: each ``flaw``, with its ``evidence`` and ``change``."""
        return pd.DataFrame(list(self._fit.adjustments), columns=list(Adjustment._fields))

    def estimates(
        self,
        name: str,
        *,
        alpha: float = 0.05,
        method: str = "wald",
        demographic: bool | None = None,
        n_boot: int = 499,
        seed: Seed = None,
        n_jobs: Jobs = 1,
    ) -> pd.DataFrame:
        """The estimates of a modelled or derived quantity, sorted by time.

        A modelled quantity has a row for each distinct value that its formula can take, and a derived one
        a row for each group and time.

        Parameters
        ----------
        name : str
            Such as ``"phi"`` or ``"N"``; or ``"sd"``, for the standard deviations of random effects. A model
            that can be projected has ``"capacity"``, in animals, and ``"return_time"``. These are corrected for bias,
            and have the status ``"unbounded"`` and no upper end where the data do not show regulation.
        alpha : float
            The intervals have the level ``1 - alpha``.
        method : {"wald", "profile", "bootstrap"}
            How they are made. Profile intervals hold at boundaries too. The bootstrap is parametric, and takes
            percentiles.
        demographic : bool, optional
            In a Pradel model, whether Wald errors allow for the luck of births and deaths. Those of growth are then
            about its expected value, which is the one to carry to other years or places. It is True for a
            `JointPradel` whose growth is shared and not by time, and else False.
        n_boot, seed : int
            The number of simulated studies for the bootstrap, and their seed.
        n_jobs : int or dask.distributed.Client
            The number of processes for either, or -1 for every core. It does not change the result.

        Returns
        -------
        DataFrame
            The design variables, then ``estimate``, ``se``, ``lower``, ``upper`` and ``status``. That is ``"ok"``,
            ``"fixed"``, ``"out_of_range"``, ``"boundary"`` (at a limit or held by one, where the delta method gives no
            error) or ``"confounded"`` (the data do not determine it, so it is NaN).

        Examples
        --------
        >>> import ddml
        >>> ddml.CJS(ddml.load_sample(), phi="~sex").fit().estimates("phi").round(2)
              sex  estimate    se  lower  upper status
        0  Female      0.63  0.01   0.61   0.65     ok
        1    Male      0.65  0.01   0.63   0.66     ok
        """
        if name in equilibrium.NAMES and self._fit.problem.description.demography:
            if method != "wald" or demographic is not None:
                raise ModelError(f"{name} has an interval of its own, as a projection has. Leave out the options.")
            return equilibrium.equilibrium_table(self._fit, name, alpha, seed)
        return estimates_table(self._fit, name, Intervals(method, alpha, n_boot, seed, n_jobs).checked(), demographic)

    def cov_estimates(self, names: str | Sequence[str]) -> pd.DataFrame:
        """The joint covariance of the rows of `estimates`.

        Parameters
        ----------
        names : str or list of str
            The quantities, in turn.

        Returns
        -------
        DataFrame
            Rows and columns are labelled like ``"phi[time=3]"``. Those without a standard error are NaN.

        Examples
        --------
        >>> import ddml
        >>> ddml.CJS(ddml.load_sample(), phi="~sex").fit().cov_estimates(["phi", "p"]).shape
        (3, 3)
        """
        return covariance_table(self._fit, names)

    def get_prediction(self, name: str, rows: Any) -> Prediction:
        """A rate on new rows.

        Parameters
        ----------
        name : str
            A parameter with a formula; or, in a Pradel model, any of ``lam``, ``gamma`` and ``f``.
        rows : DataFrame or dict
            A column for each variable of the formula. ``time`` also settles ``Time`` and the time covariates that
            are left out. A random effect whose variable is left out counts as 0. An unseen level is an error.

        Returns
        -------
        Prediction
            Its ``summary_frame()`` has the errors and intervals.

        Examples
        --------
        >>> import ddml
        >>> fit = ddml.CJS(ddml.load_sample(), phi="~sex").fit()
        >>> fit.get_prediction("phi", {"sex": ["Male"]}).summary_frame().round(2)
           estimate    se  lower  upper status
        0      0.65  0.01   0.63   0.66     ok
        """
        return Prediction(self._fit, name, rows)

    def predict(self, name: str, rows: Any) -> pd.Series:
        """The estimates of `get_prediction` alone.

        Parameters
        ----------
        name, rows
            As in `get_prediction`.

        Returns
        -------
        Series
        """
        return self.get_prediction(name, rows).summary_frame()["estimate"].rename(name)

    def profile(self, name: str, *, row: int = 0, alpha: float = 0.05) -> Profile:
        """The profile likelihood of one estimate.

        Parameters
        ----------
        name : str
        row : int
            The row of ``estimates(name)``.
        alpha : float
            The interval has the level ``1 - alpha``.

        Returns
        -------
        Profile
            It has the interval, a ``table`` and ``plot()``.
        """
        estimates = named(self._fit, name)
        if not isinstance(row, Integral) or not 0 <= row < len(estimates.values):
            raise ModelError(
                f"row is {row!r}. Give a row of estimates({name!r}), from 0 to {len(estimates.values) - 1}."
            )
        return profile_curve(self._fit, self._fit.quantity(name), estimates, name, row, alpha)

    def geometric_mean(
        self, name: str = "lam", *, start: float | None = None, end: float | None = None, alpha: float = 0.05
    ) -> pd.DataFrame:
        """The mean of a rate per unit of time, in which each interval weighs by its length.

        Parameters
        ----------
        name : {"lam", "lam_realized", "phi", "gamma", "f"}
        start, end : float, optional
            The times of two occasions. By default the span is the longest that begins and ends with an estimate.
        alpha : float
            The intervals have the level ``1 - alpha``.

        Returns
        -------
        DataFrame
            A row for each group, in the form of `estimates`.
        """
        return growth.geometric_mean(self._fit, name, start, end, alpha)

    def contributions(self, *, alpha: float = 0.05) -> growth.Contributions:
        """The shares of survivors and recruits in growth.

        Parameters
        ----------
        alpha : float
            The intervals have the level ``1 - alpha``.

        Returns
        -------
        Contributions
            It has a ``table``, ``growth_after``, ``management`` and ``variation``.
        """
        return growth.contributions(self._fit, alpha)

    def plot(
        self, name: str, *, x: str | None = None, subset: str | None = None, alpha: float = 0.05, ax: Axes | None = None
    ) -> Axes:
        """Draw a quantity with its band. Each class of animals has a line.

        Parameters
        ----------
        name : str
        x : str, optional
            A variable of the formula, or ``"density"``; by default, time. Along a covariate, the other covariates
            stay at their means.
        subset : str, optional
            A query that chooses lines, such as ``"sex == 'Male'"``.
        alpha : float
            The band has the level ``1 - alpha``.
        ax : Axes, optional

        Returns
        -------
        matplotlib Axes

        Examples
        --------
        >>> import ddml
        >>> ddml.CJS(ddml.load_sample(), phi="~time").fit().plot("phi").get_xlabel()
        'Time (years)'
        """
        named(self._fit, name)
        description = self._fit.problem.description
        if x == "density" and "density" in description.options and description.plot is None:
            ax = plot_on_density(self._fit, name, subset, alpha, ax)
        else:
            ax = (description.plot or plot_fit)(self._fit, name, x, subset, alpha, ax)
        return name_time_unit(ax, self._fit.problem.layout.observed.time_unit)

    def summary(self, *, alpha: float = 0.05) -> Summary:
        """The fit and its coefficients, with a note on each estimate that needs care.

        Parameters
        ----------
        alpha : float
            The intervals have the level ``1 - alpha``.

        Returns
        -------
        Summary
            It prints as text, and has ``as_html``, ``as_latex`` and ``as_csv``.

        Examples
        --------
        >>> import ddml
        >>> "phi.sex[T.Male]" in str(ddml.CJS(ddml.load_sample(), phi="~sex").fit().summary())
        True
        """
        problem, numbers = self._fit.problem, {"Log-likelihood": self.llf, "AICc": self.aicc, "Deviance": self.deviance}
        sizes = problem.data.facts | {"Effective sample size": self.nobs, "Parameters": self.n_params}
        scores = {title: rounded(number, 4) for title, number in numbers.items()}
        scores["Converged"] = "yes" if self.converged else "NO"
        facts: dict[str, Any] = dict(fact for pair in zip(sizes.items(), scores.items(), strict=True) for fact in pair)
        if self.c_hat != 1:
            facts |= {"c-hat": f"{self.c_hat:.4f}", "QAICc": f"{self.qaicc:.4f}"}
        if self.cov_type == SANDWICH:
            facts["Errors"] = "sandwich (HC0)"
        return coefficient_summary(
            self._results, f"{problem.name}: {problem.title}", facts, fit_notes(self._fit), alpha
        )

    def with_c_hat(self, c_hat: float) -> Self:
        """New results that allow for overdispersion (Lebreton et al. 1992).

        Parameters
        ----------
        c_hat : float
            Variances are multiplied by it, and likelihood-ratio statistics divided by it, in every error, interval
            and test. It replaces any earlier value.

        Returns
        -------
        results
            ``qaicc`` ranks such fits.

        Examples
        --------
        >>> import ddml
        >>> fit = ddml.CJS(ddml.load_sample(), phi="~sex").fit()
        >>> (fit.with_c_hat(4).bse / fit.bse).round(6).tolist()
        [2.0, 2.0, 2.0]
        """
        return type(self)(self.model, with_errors(self._fit, self.cov_type, c_hat), self._call)

    def simulate(self, *, seed: Seed = None) -> Any:
        """New data from the fitted model, on the same occasions and in the same groups.

        `CJS` keeps each animal's first release, `Pradel` the number caught, `POPAN` the superpopulation, and
        `DensityPradel` the first abundance. Random effects are drawn afresh.

        Parameters
        ----------
        seed : int, optional

        Returns
        -------
        data of the kind that the model takes

        Examples
        --------
        >>> import ddml
        >>> ddml.CJS(ddml.load_sample(), phi="~sex").fit().simulate(seed=1).n_animals == ddml.load_sample().n_animals
        True
        """
        return self.model.simulate(self.params, seed=seed)

    def save(self, path: FilePath) -> None:
        """Write the data, the model and the estimates as JSON, which `ddml.load` opens in this and later versions.

        Parameters
        ----------
        path : path

        Examples
        --------
        >>> import ddml, pathlib, tempfile
        >>> path = pathlib.Path(tempfile.mkdtemp()) / "fit.json"
        >>> ddml.CJS(ddml.load_sample()).fit().save(path)
        >>> ddml.load(path).n_params
        2
        """
        save_state(path, state_of(self))

    def compare_lr_test(self, restricted: Results) -> tuple[float, float, int]:
        """The likelihood-ratio test against a nested model.

        Parameters
        ----------
        restricted : results
            The fit of the smaller model, to the same data.

        Returns
        -------
        tuple
            The statistic over c-hat, its p-value and its degrees of freedom.

        Examples
        --------
        >>> import ddml
        >>> fit = ddml.CJS(ddml.load_sample(), phi="~sex").fit()
        >>> statistic, pvalue, df = fit.compare_lr_test(ddml.CJS(ddml.load_sample()).fit())
        >>> round(statistic, 1), df
        (1.7, 1)
        """
        return hypotheses.likelihood_ratio_test(self._fit, fit_of(restricted))

    def wald_test_terms(
        self,
        skip_single: bool = False,
        extra_constraints: Sequence[tuple[str, Any]] | None = None,
        combine_terms: Sequence[str] | None = None,
        scalar: bool = True,
    ) -> WaldTestResults:
        """A chi-square test for each term of each formula, such as ``phi.time``.

        Contrasts that are confounded or on a boundary are left out of a term, and out of its degrees of freedom.

        Parameters
        ----------
        skip_single, extra_constraints, combine_terms, scalar
            As in statsmodels.

        Returns
        -------
        WaldTestResults
            Its ``table`` has a row for each term.
        """
        return hypotheses.tests_of_terms(self._fit, skip_single, extra_constraints, combine_terms)

    def expected_counts(self) -> pd.DataFrame:
        """How many animals the fit expects to have each history. With random effects, that is at their modes.

        Returns
        -------
        DataFrame
            A row for each history that was seen, in each class of animals. The columns are those of the classes,
            then ``ch``, ``lost``, ``observed``, ``expected``, and the residuals ``pearson`` and ``deviance``.
            Histories that were not seen take the rest of the expected animals.
        """
        return diagnostics.expected_counts(self._fit)

    def fletcher_c_hat(self) -> float:
        """Pearson's statistic over its degrees of freedom, corrected for sparse counts (Fletcher 2012).

        It covers every possible history, seen or not. The form for several multinomials is that of Afroz, Parry
        and Fletcher (2020).

        Returns
        -------
        float
        """
        return diagnostics.fletcher_c_hat(self._fit)

    def bootstrap_c_hat(self, *, n_boot: int = 199, seed: Seed = None, n_jobs: Jobs = 1) -> diagnostics.BootstrapFit:
        """The deviance against those of studies simulated from this fit, as in MARK's bootstrap.

        Parameters
        ----------
        n_boot, seed, n_jobs
            As in `estimates`.

        Returns
        -------
        BootstrapFit
            It has ``c_hat`` and ``pvalue``. With sparse histories it understates a large c-hat.
        """
        return diagnostics.bootstrap_c_hat(self._fit, n_boot, seed, n_jobs)

    def goodness_of_fit(self, *, n_boot: int = 199, seed: Seed = None, n_jobs: Jobs = 1) -> SimulatedFit:
        """Test this very model, by fitting it to studies that are simulated from it.

        The measures are the deviance and, for histories of captures, signed tests of transience, of a response to
        capture and of unequal capture. Any c-hat of the fit is ignored.

        Parameters
        ----------
        n_boot, seed, n_jobs
            As in `estimates`.

        Returns
        -------
        SimulatedFit
            It has ``pvalue``, ``c_hat``, and a ``table`` of the measures.

        Examples
        --------
        >>> import ddml
        >>> ddml.CJS(ddml.load_sample(), phi="~time").fit().goodness_of_fit(n_boot=19, seed=1).table.index.tolist()
        ['deviance', 'transience', 'trap_response', 'unequal_capture']
        """
        return simulated_fit(self._fit, n_boot, seed, n_jobs)

    def laplace_check(self, *, n_draws: int = 10_000, seed: Seed = None) -> pd.Series:
        """With random effects, the error of Laplace's approximation at the estimates, by importance sampling.

        Parameters
        ----------
        n_draws, seed : int

        Returns
        -------
        Series
            ``error`` is the exact log-likelihood less ``llf``, and ``se`` is its Monte Carlo error. An error that is
            small beside the differences between your models is harmless.
        """
        if self._fit.marginal is None:
            raise ModelError("This fit has no random effects, so its likelihood is no approximation of Laplace's.")
        if not isinstance(n_draws, Integral) or n_draws < 100:
            raise ModelError(f"n_draws is {n_draws!r}. Give a whole number of at least 100.")
        rng = np.random.default_rng(task_seeds(seed, 1)[0])
        check = importance_check(laplace_of(self._fit.problem, self.reml), self._fit.marginal, n_draws, rng)
        if check[2] < 0.02 * n_draws:
            warn(
                "A few draws carry most of the weight, so the approximation and this check are poor.",
                ReliabilityWarning,
            )
        return pd.Series(check, index=["error", "se", "effective_draws"], name="laplace_check")

    def density_test(
        self,
        parameter: str | None = None,
        *,
        n_boot: int = 499,
        alternative: str | None = None,
        seed: Seed = None,
        n_jobs: Jobs = 1,
    ) -> DensityTest:
        """In a model with density, test a slope on it by parametric bootstrap (Dennis and Taper 1994).

        Studies are simulated from the fit without that slope, and each is fitted with and without it.

        Parameters
        ----------
        parameter : str, optional
            A rate with density in its formula, or ``"all"``. By default it is growth or recruitment, if the model has
            one.
        n_boot : int
            The number of studies.
        alternative : {"less", "greater", "two-sided"}
            ``"less"``, the default, looks for regulation. Several density terms are tested together, ``"two-sided"``.
        seed : int, optional
        n_jobs : int or dask.distributed.Client
            The number of processes, or -1 for every core. It does not change the result.

        Returns
        -------
        DensityTest
            It has ``statistic``, ``pvalue`` and ``n_failed``.

        Examples
        --------
        >>> import ddml
        >>> fit = ddml.DensityPradel(ddml.load_sample()).fit()
        >>> test = fit.density_test("lam", n_boot=19, seed=1)  # use the default of 499 in earnest
        >>> round(test.statistic, 1), test.n_failed, test.pvalue_asymptotic < test.pvalue
        (-3.1, 0, True)
        """
        return slopes.density_test(self._fit, parameter, n_boot, alternative, seed, n_jobs)

    def density_interval(
        self,
        parameter: str | None = None,
        *,
        alpha: float = 0.05,
        n_boot: int = 199,
        seed: Seed = None,
        n_jobs: Jobs = 1,
    ) -> DensityInterval:
        """A slope on density corrected for bias, with the interval of slopes that `density_test` would accept.

        Parameters
        ----------
        parameter, seed, n_jobs
            As in `density_test`.
        alpha : float
            The interval has the level ``1 - alpha``.
        n_boot : int
            The studies that are simulated at each of about six slopes.

        Returns
        -------
        DensityInterval
            It has ``estimate``, ``lower`` and ``upper``.

        Examples
        --------
        >>> import ddml
        >>> fit = ddml.DensityPradel(ddml.load_sample(), lam="~(1|time)", phi="~density", p="~1").fit()
        >>> interval = fit.density_interval("phi", alpha=0.2, n_boot=19, seed=1)  # use the defaults in earnest
        >>> interval.lower < interval.estimate < interval.upper
        True
        """
        return slopes.density_interval(self._fit, parameter, alpha, n_boot, seed, n_jobs)

    def variance_explained(self, parameter: str | None = None) -> float:
        """One less the variance of ``(1|time)`` in this fit over that in the fit without density.

        Parameters
        ----------
        parameter : str, optional
            As in `density_test`.

        Returns
        -------
        float
            It may be negative. It is NaN if both variances are 0, and minus infinity if only the second is.

        Examples
        --------
        >>> import ddml
        >>> round(ddml.DensityPradel(ddml.load_sample()).fit().variance_explained("lam"), 1)
        0.3
        """
        return slopes.variance_explained(self._fit, parameter)

    def project(
        self,
        years: int = 20,
        *,
        n_paths: int = 10_000,
        seed: Seed = None,
        time_covariates: Any = None,
        harvest: ByGroup = 0,
        harvest_rate: ByGroup = 0.0,
        scale: Mapping[str, ByGroup] | None = None,
        params: Params | None = None,
    ) -> Forecast:
        """Simulate the population's future, from `DensityPradel`, `IPM` or a Pradel model with random growth.

        The paths carry the uncertainty of the parameters and of the last size, yearly variation, and the luck of
        births and deaths. Slopes on density are corrected for bias. No animal is lost on capture in the future.

        Parameters
        ----------
        years : int
            The number of steps. Each is the study's median interval, which is a year in a yearly study.
        n_paths, seed : int
            The number of paths, and their seed. One seed gives every scenario the same random numbers.
        time_covariates : DataFrame or dict, optional
            The value of each covariate at the start of each step, from the last occasion on. A dict may give one
            value for all of them.
        harvest : float, list or dict
            The animals taken at the end of each step, or released if it is negative. A list has a number for each
            step. Groups share it by their sizes, unless a dict gives it by query, as in ``{"site == 'A'": 10}``.
        harvest_rate : float, list or dict
            The same as a share of the animals present. It is taken before `harvest`.
        scale : dict, optional
            A factor for each rate that changes, in any form that `harvest` may have. The rates are ``phi``, ``f`` and
            ``lam``, or those of the `IPM`. A change in ``phi`` leaves recruitment as it was, and so changes growth.
        params : Series, optional
            Coefficients to take as known, with no uncertainty in them or in the last size and no correction for bias.

        Returns
        -------
        Forecast
            It has ``quantiles``, ``risk``, ``paths``, ``variance_shares``, ``scenario`` and ``plot``.

        Examples
        --------
        >>> import ddml
        >>> future = ddml.DensityPradel(ddml.load_sample()).fit().project(years=5, seed=1)
        >>> future.quantiles([0.05, 0.5, 0.95]).shape, future.paths.shape
        ((5, 3), (10000, 5))
        """
        scenario = Scenario(time_covariates, harvest, harvest_rate, scale)
        return forecast_of(Futures.of(self._fit, years, n_paths, seed, scenario, params))

    def safe_harvest(
        self,
        threshold: float,
        *,
        risk: float = 0.05,
        years: int = 20,
        kind: str = "number",
        subset: str | None = None,
        alpha: float = 0.05,
        n_paths: int = 10_000,
        seed: Seed = None,
        time_covariates: Any = None,
        scale: Mapping[str, ByGroup] | None = None,
    ) -> pd.Series:
        """The largest yearly harvest that keeps the chance of falling below a threshold within a stated risk.

        Parameters
        ----------
        threshold : float
            A number of animals.
        risk : float
            The greatest chance to accept of falling below it, at any time within `years`.
        kind : {"number", "share"}
            Whether the harvest is a number of animals, or a share of those present.
        subset : str, optional
            A query that chooses the groups which are harvested, and whose total the threshold applies to.
        alpha : float
            The interval has the level ``1 - alpha``.
        years, n_paths, seed, time_covariates, scale
            As in `project`.

        Returns
        -------
        Series
            The ``estimate`` allows for all uncertainty, and is the one to act on. ``lower`` and ``upper`` show what it
            might be if the parameters and the last size were known. It also has the ``risk`` at the estimate, and the
            ``risk_without_harvest``.

        Examples
        --------
        >>> import ddml
        >>> fit = ddml.DensityPradel(ddml.load_sample()).fit()
        >>> bool(fit.safe_harvest(threshold=100, years=3, n_paths=1000, seed=1)["risk"] <= 0.05)
        True
        """
        check_harvest(threshold, risk, kind, alpha)
        projection = Futures.of(self._fit, years, n_paths, seed, Scenario(time_covariates, scale=scale))
        return safe_harvest(projection, subset, threshold, risk, kind, alpha)

    def forecast_check(self, last: int = 5, *, n_paths: int = 10_000, seed: Seed = None) -> ForecastCheck:
        """Refit on the early occasions, and score the forecasts of the rest against the same model without density.

        Parameters
        ----------
        last : int
            The number of occasions to hold back. Their covariates are taken as known.
        n_paths, seed : int
            As in `project`.

        Returns
        -------
        ForecastCheck
            It has a ``table``, the ``scores``, the ``skill`` and ``plot()``.

        Examples
        --------
        >>> import ddml
        >>> ddml.DensityPradel(ddml.load_sample()).fit().forecast_check(last=2, seed=1).scores.index.tolist()
        ['with density', 'without density']
        """

        def refit_until(end: float) -> Fit[Any]:
            return fit_of(early_model(self._fit, self._call, end).fit().with_c_hat(self.c_hat))

        return forecast_check(self._fit, refit_until, covariates_of(self._fit, self._call), last, n_paths, seed)

    def __repr__(self) -> str:
        problem, state = self._fit.problem, "" if self.converged else ", not converged"
        score = f"AICc {self.aicc:.2f}" if self.c_hat == 1 else f"QAICc {self.qaicc:.2f} at c-hat {self.c_hat:.3g}"
        return printable(f"<Fit of {problem.name} {problem.title}: {score}{state}>")

    def _repr_html_(self) -> str:
        return self.summary().as_html()


def fit_of(results: object) -> Fit[Any]:
    """What the rest of ddml works with. Any attribute of the results themselves would be promised to users."""
    if not isinstance(results, Results):
        raise ModelError(
            f"A {type(results).__name__} has no likelihood to compare. Give the results of fit() on a model such as "
            "CJS or Pradel."
        )
    return results._fit


def keywords_of(results: Results) -> Mapping[str, Any]:
    return results._call.keywords


def state_of(results: Results) -> dict[str, Any]:
    return fit_state(results._fit, results._call, results.bse.to_numpy())


def warn_of_doubts(fit: Fit[Any]) -> None:
    for category, doubt in fit.doubts():
        warn(f"{fit.problem.title}: {doubt}", category)
