"""The density-dependent Pradel model of Tenan et al. (2019), by maximum likelihood."""

from __future__ import annotations

from abc import ABCMeta
from collections.abc import Mapping
from typing import Any

from ddml.core.building import DesignData, DesignOptions, Fixed, Links, TimeCovariates
from ddml.core.layout import Slot
from ddml.core.problem import Description
from ddml.data.histories import Histories
from ddml.data.views import Encounters
from ddml.design.formula import Formula
from ddml.design.time_covariates import groups_behind
from ddml.errors import ModelError, ReliabilityWarning, choices, warn
from ddml.models.base import given
from ddml.models.open.description import growth_formula, pradel, residents
from ddml.models.open.pradel import Pradel
from ddml.terms.captures.data import Captures
from ddml.terms.captures.requirements import checked_histories, occasion_at, require_no_states
from ddml.terms.density.feedback import FIRST
from ddml.terms.density.regulation import density_slots, require_whole_groups, with_density
from ddml.terms.open.losses import USUAL_LOSSES, loss_formula
from ddml.terms.periods.flows import flow
from ddml.terms.periods.sizes import with_linked_sizes
from ddml.terms.periods.within import with_periods

_FEWEST_OCCASIONS, _FEW_OCCASIONS = 5, 10
_FORMS = ("conditional", "linked")


class _WithJointDensity(ABCMeta):
    """``JointPradel(growth="density")`` counts as a `DensityPradel`, which programs may rely on."""

    def __instancecheck__(cls, instance: object) -> bool:
        is_joint = (
            cls is DensityPradel and isinstance(instance, Pradel) and getattr(instance, "growth", "") == "density"
        )
        return is_joint or super().__instancecheck__(instance)


class DensityPradel(Pradel, metaclass=_WithJointDensity):
    """Pradel's model, with rates that depend on the population's own size (Tenan et al. 2019).

    The ``index`` is the product of growth since the second occasion. In the formulas of `lam`, `f` and
    `phi`, ``density`` is its log, or the index less 1. ``lag(density)`` is the value one occasion earlier, and
    ``I(density^2)`` allows an Allee effect. Growth over the first interval is a free parameter, ``lam_first``.

    Rates have a row for each group and time. ``estimates("index")`` gives the index, and ``estimates("equilibrium")``
    the index at which growth falls through 1; that is NaN if it never does.

    Test a slope with ``density_test``, not by its standard error.

    Parameters
    ----------
    data : Histories
        At least 5 occasions, or primary periods of a robust design.
    lam : str, optional
        The formula for log growth; ``"~density + (1|time)"`` unless `f` is given. A smooth floor keeps growth
        above survival.
    f : str, optional
        The formula for log recruitment, in place of `lam`.
    phi, p, eta : str
        As in `Pradel`. `p` may hold ``mixture``, ``just_caught`` or ``(1|individual)``, as resamples then do.
    c, lifelong : optional
        With a robust design, as in `RobustPradel`.
    abundance : {"conditional", "linked"}
        With a robust design, "linked" ties the index to numbers of animals (Nichols and Hines 2002, section 4.1.5).
        ``N``, ``B`` and ``N_expected`` are then as in `RobustPradel`.
    pi : str, optional
        With ``mixture`` in `p`, the formula for the share of the first class.
    form : {"log", "linear"}
        Whether ``density`` is the log of the index (Gompertz) or the index less 1 (Ricker).
    reference : float, optional
        The time at which the reported index is 1; by default the second occasion. It changes no coefficient.
    lam_first : str, optional
        The formula for log growth over the first interval. By default each population has a value of its own. With
        many sites, or sites that began late, give ``"~(1|site)"``.
    transient, confirmed, omega : optional
        As in `Pradel`. The index is then that of residents.
    time_covariates, fixed, links, design : optional
        As in `CJS`. Growth cannot be fixed, and links must keep chances within 0 and 1.

    Examples
    --------
    >>> import ddml
    >>> fit = ddml.DensityPradel(ddml.load_sample()).fit()
    >>> bool(fit.params["lam.density"] < 0)
    True
    """

    _LAYOUT_OPTIONS = ("lifelong",)

    def __init__(
        self,
        data: Histories,
        *,
        lam: str | None = None,
        f: str | None = None,
        phi: str = "~(1|time)",
        p: str = "~(1|time)",
        c: str | None = None,
        eta: str = USUAL_LOSSES,
        pi: str | None = None,
        lifelong: bool = False,
        abundance: str = "conditional",
        form: str = "log",
        reference: float | None = None,
        lam_first: str | None = None,
        transient: str | None = None,
        confirmed: str | None = None,
        omega: str = "~1",
        time_covariates: TimeCovariates = None,
        fixed: Fixed = None,
        links: Links = None,
        design: DesignData = None,
    ) -> None:
        observed, passing, captures = residents(self._slots(data, {})[0], transient, confirmed, omega)
        options = DesignOptions(time_covariates, fixed, links, design)
        formulas = {"phi": phi, "p": p, "eta": eta} | given(lam=lam, f=f, c=c, pi=pi, lam_first=lam_first) | passing
        if not isinstance(abundance, str) or abundance not in _FORMS:
            raise ModelError(f"abundance is {abundance!r}. {choices(abundance, _FORMS)}")
        if (lifelong or abundance == "linked") and not observed.has_periods:
            raise ModelError("lifelong and abundance belong to a robust design, with intervals of 0. Leave them out.")
        description = regulated(type(self).__name__, observed, formulas, form, reference, options, lifelong)
        if abundance == "linked":
            description = with_linked_sizes(description, observed.groups, "abundance='conditional'")
            description = description.adding(derived={"B": flow})
        self.form = form
        self._build(description, observed, options, captures)
        require_whole_groups(self._problem.layout)

    @classmethod
    def _slots(cls, data: Any, options: Mapping[str, Any]) -> tuple[Encounters, Mapping[str, Slot]]:
        require_no_states(observed := checked_histories(data, cls.__name__), cls.__name__)
        return observed, density_slots(_unregulated(observed, {}, options.get("lifelong", False)).slots)


def regulated(
    model: str,
    data: Encounters,
    formulas: Mapping[str, str],
    form: str,
    reference: float | None,
    options: DesignOptions,
    lifelong: bool = False,
) -> Description[Captures]:
    """Pradel's model with density, for a plain or a robust design."""
    growth = growth_formula(model, "~density + (1|time)", lam=formulas.get("lam"), f=formulas.get("f"))
    (driver,), histories, formulas = growth, data.by_time(), {**formulas, **growth}
    if form not in ("log", "linear"):
        raise ModelError(f"form is {form!r}. Give 'log' for the Gompertz model or 'linear' for the Ricker.")
    if "c" in formulas and not data.has_periods:
        raise ModelError("c is the chance of recapture within a period, so it needs intervals of 0. Leave it out.")
    if isinstance(options.fixed, Mapping) and {driver, FIRST} & set(options.fixed):
        raise ModelError(f"fixed: the index is built from growth, so it cannot be fixed. Use an offset in {driver}.")
    _check_length(model, histories.n_occasions)
    # Groups whose growth differs are populations of their own, each with its own index.
    driving = [Formula(formulas[name], name, True) for name in (["lam"] if driver == "lam" else ["f", "phi"])]
    apart = groups_behind([name for formula in driving for name in formula.names], options.time_covariates, histories)
    # Groups that share an index must share their losses.
    formulas["eta"] = loss_formula(formulas["eta"], data, apart)
    occasion = 1 if reference is None else occasion_at(histories.times, reference, "reference")
    return with_density(_unregulated(data, formulas, lifelong), form, occasion, apart)


def _unregulated(data: Encounters, formulas: Mapping[str, str], lifelong: bool) -> Description[Captures]:
    description = pradel(data, formulas)
    return with_periods(description, data, lifelong).adding(family="RobustPradel") if data.has_periods else description


def _check_length(model: str, n_occasions: int) -> None:
    if n_occasions < _FEWEST_OCCASIONS:
        raise ModelError(
            f"{model} needs at least {_FEWEST_OCCASIONS} occasions, and the data have {n_occasions}. The first "
            "interval only sets the index, and a line with scatter takes three more. Use Pradel."
        )
    if n_occasions < _FEW_OCCASIONS:
        warn(f"With {n_occasions} occasions there is little power to detect density dependence.", ReliabilityWarning)
