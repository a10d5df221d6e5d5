"""The density model that a first analysis fits, and the simpler ones that it falls back to."""

import warnings
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from ddml.data.histories import Histories
from ddml.data.views import Encounters
from ddml.design.formula import crossed
from ddml.errors import DdmlWarning, ModelError
from ddml.models.base import problem_of
from ddml.models.density.pradel import DensityPradel
from ddml.report.candidates import grouped_by
from ddml.results.density.slopes import null_fit
from ddml.results.results import Results, fit_of
from ddml.selection.adjusted import TRANSIENTS, UNEQUAL, fit_adjusted, shows
from ddml.terms.captures.requirements import require_recaptures
from ddml.terms.density.regulation import doubts_of_floor

_FEWEST_SITES, CONFIRMED = 3, "confirmed"


class Choice(NamedTuple):
    data: Histories
    options: dict[str, Any]
    about: str
    fallback: str = ""  # how it is simpler than the first choice
    is_adjusted: bool = True

    @property
    def rate(self) -> str:
        return "f" if "f" in self.options else "lam"

    @property
    def plain_options(self) -> dict[str, Any]:
        return {name: text for name, text in self.options.items() if name != CONFIRMED}


def chosen_model(data: Histories, sites: Sequence[str]) -> tuple[Choice, Results, Results]:
    """The first model whose slope can be tested: its fit with any adjustments, and that without."""
    unadjusted = None
    for choice in _choices(data, sites):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", DdmlWarning)
            # Data that the model cannot take at all are refused here, in its own words.
            model = DensityPradel(choice.data, **choice.plain_options)
            require_recaptures(problem_of(model))
            try:
                # Adjusting a model that is unsound by itself takes long, and mends nothing.
                if not _is_sound(plain := model.fit(), choice.rate):
                    continue
                unadjusted = unadjusted or (choice, plain)
                if choice.rate == "lam" and not sites and _meets_floor(plain) and shows(choice.data, UNEQUAL):
                    # A mixture raises survival, and so would press growth further into the floor.
                    continue
                fit = fit_adjusted(DensityPradel, choice.data, **choice.options)
            except ModelError:
                continue
        if _is_sound(fit, choice.rate) and _has_null(fit, choice.rate):
            for warning in caught:
                warnings.warn(warning.message, stacklevel=1)
            return choice, fit, plain
    if unadjusted is not None and _has_null(plain := unadjusted[1], (choice := unadjusted[0]).rate):
        fallback = ", and ".join(filter(None, [choice.fallback, "none of the adjustments that the data call for"]))
        return choice._replace(options=choice.plain_options, fallback=fallback, is_adjusted=False), plain, plain
    raise ModelError(
        "These data can give no test, since too few new animals or recaptures follow the first occasions to show how "
        "growth changes with abundance, even with constant survival and capture."
    )


def _is_sound(fit: Results, rate: str) -> bool:
    return fit.converged and np.isfinite(fit.bse[f"{rate}.density"]) and not any(doubts_of_floor(fit_of(fit)))


def _meets_floor(fit: Results) -> bool:
    reals = fit_of(fit).problem.rates.reals(fit_of(fit).point[None])
    return bool(np.any((reals["lam"] > reals["latent_lam"])[0, 1:]))


def _has_null(fit: Results, rate: str) -> bool:
    return null_fit(fit_of(fit), dict.fromkeys(fit_of(fit).problem.design.slopes[rate], 0.0)) is not None


def _choices(data: Histories, sites: Sequence[str]) -> Iterator[Choice]:
    kept, options, observed = grouped_by(data, sites), dict[str, Any](), Encounters(data)
    if CONFIRMED in observed.covariates and observed.frame[CONFIRMED].isin([0, 1]).all() and shows(kept, TRANSIENTS):
        kept, options = grouped_by(data, sites, CONFIRMED), {CONFIRMED: CONFIRMED}
    about = "for all animals together, with random yearly variation in growth, survival and capture"
    fallback = ""
    if len(sites) == 1 and len(observed.partition(sites)[1]) >= _FEWEST_SITES:
        site = crossed(sites)
        every = f"(1|{site}) + (1|time) + (1|{site}:time)"
        yield Choice(
            kept,
            options
            | {"lam": f"~density + {every}", "phi": f"~(1|{site}:time)", "p": f"~{every}", "lam_first": f"~(1|{site})"},
            "at each site, with one slope for all. Growth, survival and capture vary at random over sites and years",
        )
        options, fallback = options | {"p": f"~(1|{site}) + (1|time)"}, "one index for all sites"
    yield Choice(kept, options, about, fallback)
    recruitment = {"f": "~density + (1|time)"}
    yield Choice(kept, options | recruitment, about, "recruitment in place of growth")
    about = "for all animals together, with random yearly variation in growth"
    steady = options | {"phi": "~1", "p": "~1"}
    yield Choice(kept, options | {"phi": "~1"}, f"{about} and capture", "constant survival")
    yield Choice(kept, steady, about, "constant survival and capture")
    yield Choice(kept, steady | recruitment, about, "recruitment in place of growth, and constant survival and capture")
