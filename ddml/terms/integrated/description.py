"""The integrated population model, joined from its parts."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from ddml.arrays import Array
from ddml.core import quantities
from ddml.core.layout import Layout, slots
from ddml.core.problem import Density, Description, Doubt, Fitted, Problem, Search, Starts
from ddml.design.block import Block
from ddml.design.design import Design
from ddml.design.formula import LINEAR
from ddml.design.links import LINKS
from ddml.design.parameter import BOUNDED_LINKS, LAM, Parameter
from ddml.design.specification import Specification
from ddml.design.strata import Strata
from ddml.errors import ModelError, ReliabilityWarning
from ddml.inference.mixed.scoring import ZERO_SD
from ddml.inference.solution import Quantity
from ddml.inference.status import Range
from ddml.terms.density.regulation import BIASED_SLOPE
from ddml.terms.integrated.averaging import averaged_solution, is_averaged
from ddml.terms.integrated.conflict import conflict
from ddml.terms.integrated.demography import integrated_demography
from ddml.terms.integrated.draws import drawn_records
from ddml.terms.integrated.null import fitted_null
from ddml.terms.integrated.rates import COUNT, RatesOnSize, append_sizes, has_count_error, rates_of, stacked_rates
from ddml.terms.integrated.records import Broods, Dynamics, Records, TwoAges, deviance_at_modes
from ddml.terms.integrated.scale import DensityScale
from ddml.terms.integrated.share import counted_share
from ddml.terms.integrated.sizes import Sizes

SLOTS = slots(
    Parameter("phi_juvenile", "start", links=BOUNDED_LINKS),
    Parameter("phi_adult", "start", links=BOUNDED_LINKS),
    Parameter("fecundity", "occasion", is_chance=False, links=("log",)),
    Parameter("immigration", "start", is_chance=False, links=("log",)),
    hidden=(LINEAR,),
) | slots(Parameter("p", "end", links=BOUNDED_LINKS))
_SMALL, _CLEAR_SHARE, _SHORT = 10, 0.8, 15
# The joint rates then lie outside the 95% region of the recaptures alone. Data that agree give far less.
_CLEAR_CONFLICT = 7.81


def integrated(
    formulas: dict[str, str], sizes: Sizes, form: str, sex_ratio: float, is_sought: Array
) -> Description[Records]:
    """`is_sought` marks the years, from the second on, in which marked animals were looked for."""
    dynamics = Dynamics(sex_ratio)
    scale = DensityScale.of(sizes.counts, form)
    on_density = partial(_block_on_density, scale, scale.of_counts(sizes.counts))
    blocks = dict.fromkeys(SLOTS, on_density) | {"p": partial(_sought_block, is_sought)}
    advice = "Look for a misprint in the counts, or try count_error='lognormal' or a simpler model."
    return Description[Records](
        "IPM",
        {name: replace(slot, block=blocks[name]) for name, slot in SLOTS.items()},
        formulas,
        settings=(sex_ratio, sizes.error, str(sizes.given_sd), form),
        remark=" ".join([sizes.error] * (sizes.error != "normal") + ["log density"] * (form == "log")),
        rates=partial(RatesOnSize, sizes=sizes, scale=scale),
        stacked_rates=stacked_rates,
        appendix=partial(append_sizes, sizes),
        terms={"recaptures": TwoAges(), "broods": Broods(), "dynamics": dynamics},
        derived=dict.fromkeys(formulas, quantities.yearly_parameter) | dict.fromkeys(("N", "lam"), _of_sizes),
        misfit=deviance_at_modes,
        for_estimates=averaged_solution,
        simulator=partial(drawn_records, sex_ratio),
        search=Search(starts=[partial(_starts, sex_ratio)], groupings=_by_years, advice=advice),
        density=Density(partial(fitted_null, dynamics)),
        demography=partial(integrated_demography, sex_ratio),
        requirements=[_require_recaptures],
        checks=[_checks],
        notes=[_notes],
    )


def with_exact_counts(description: Description[Records]) -> Description[Records]:
    """Each rate from its own data, with the counts taken as the true sizes."""
    return replace(description, appendix=None, for_estimates=None, simulator=None, checks=()).without(
        terms=["dynamics"], formulas=["immigration"], derived=["immigration"]
    )


def _by_years(design: Design, layout: Layout) -> Iterator[Array]:
    """These rates act on the next size alone, so their years meet only through the sizes and the other rates."""
    names = [name for name in ("phi_juvenile", "fecundity", "immigration") if name in design.blocks]
    yield design.groups({name: np.arange(len(design.blocks[name].index))[:, None] for name in names})


def _block_on_density(scale: DensityScale, seen: Array, spec: Specification, strata: Strata, layout: Layout) -> Block:
    spec.formula.place_density_terms(scale, seen)
    return Block(spec, strata)


def _sought_block(is_sought: Array, spec: Specification, strata: Strata, layout: Layout) -> Block:
    return Block(spec, strata, used=is_sought[:, None])


def _require_recaptures(problem: Problem[Records]) -> None:
    if not TwoAges().statistics(problem.data).caught.any():
        raise ModelError("IPM needs recaptures, but both m-arrays hold none, so survival cannot be told from capture.")


def _starts(sex_ratio: float, problem: Problem[Records], caution: int | None, earlier: Starts) -> Starts:
    records, counts = problem.data, TwoAges().statistics(problem.data)
    p = np.clip((counts.caught.sum() + 1) / (counts.caught.sum() + 2 * counts.missed.sum() + 2), 0.1, 0.8)
    again = [(marray[:, :-1].sum() + 0.5) / (marray.sum() + 2) for marray in (records.juveniles, records.adults)]
    phi = min(again[1] / (p + again[1] * (1 - p)), 0.9)
    young, broods = min(again[0] * (1 - phi * (1 - p)) / p, 0.9), records.broods.sum()
    fecundity = (records.fledglings.sum() + 0.5) / broods if broods else (1 - phi) / young / sex_ratio
    immigration = max(1 - phi - sex_ratio * fecundity * young, 0.05)
    return {"phi_juvenile": young, "phi_adult": phi, "fecundity": fecundity, "immigration": immigration, "p": p}


def _of_sizes(fit: Fitted[Records], name: str) -> Quantity:
    rates, layout = rates_of(fit.problem), fit.problem.layout

    def values(points: Array) -> Array:
        sizes = rates.reals(points)["N"]
        return sizes if name == "N" else sizes[:, 1:] / sizes[:, :-1]

    if name == "N":
        return Quantity(layout.labels(layout.times), values, Range(unit=rates.sizes.scale), LINKS["log"])
    return quantities.yearly_rate(fit.problem, LAM, values)


def _checks(fit: Fitted[Records]) -> Iterator[Doubt]:
    if not fit.solution.maximum.converged:
        return
    reals = fit.problem.rates.reals(fit.point[None])
    if np.median(reals["N"]) < _SMALL:
        yield (
            ReliabilityWarning,
            f"The population is under {_SMALL} in most years, where its changes are far from normal.",
        )
    statistic, alone = conflict(TwoAges().statistics(fit.problem.data), reals, rates_of(fit.problem).is_free)
    if statistic > _CLEAR_CONFLICT:
        cure = "Check that the counts, broods and marked animals are of one population and sex"
        yield (
            ReliabilityWarning,
            f"The counts and the recaptures disagree (chi-square {statistic:.0f} on 3 df). Juvenile and adult "
            f"survival average {reals['phi_juvenile'].mean():.3f} and {reals['phi_adult'].mean():.3f} here, but "
            f"{alone['phi_juvenile']:.3f} and {alone['phi_adult']:.3f} by the recaptures alone. {cure}"
            + ("." if "immigration" in reals else ", or allow for immigrants with immigration='~(1|time)'."),
        )


def _notes(fit: Fitted[Records]) -> Iterator[str]:
    if (rates := rates_of(fit.problem)).design.slopes:
        yield BIASED_SLOPE
        unit = "unit of log N" if rates.scale.form == "log" else "animal"
        yield f"density is {rates.scale}; slopes() gives them per {unit} too."
    if has_count_error(rates.design) and fit.point[rates.design.slices[COUNT].start] < ZERO_SD:
        errors = (
            "Its intervals allow for the larger errors that fit too" if is_averaged(fit) else "Its errors are too small"
        )
        yield (
            f"The counts' error is estimated as 0, so N is the count. {errors}. estimates('sd') shows how large an "
            "error fits, and count_sd= sets one."
        )
    if rates.design.effects and len(fit.problem.layout.times) < _SHORT:
        yield (
            "In so short a study, the intervals of N, growth, yearly survival and small standard deviations are a "
            "little wider than need be."
        )
    if (share := counted_share(fit)) < _CLEAR_SHARE:
        yield (
            f"The counts are only {share:.0%} of the marked adults that were alive, so N is an index of the "
            "population. Its intervals and the tests of density allow for that. The slopes above do not, and may be "
            "too shallow, with intervals that are too narrow."
        )
