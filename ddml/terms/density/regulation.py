"""The option that makes growth or survival in Pradel's model depend on the population's size (Tenan et al. 2019)."""

from collections.abc import Collection, Iterator, Mapping
from dataclasses import replace
from functools import partial

import numpy as np

from ddml.arrays import Array
from ddml.core import quantities
from ddml.core.demography import Crowding, Demography
from ddml.core.layout import Layout, Slot
from ddml.core.problem import Density, Description, Doubt, Fitted, Problem, Starts
from ddml.design.block import Block
from ddml.design.formula import CHANGE, LINEAR, crossed
from ddml.design.parameter import BOUNDED_LINKS, LAM, F, Parameter
from ddml.design.specification import Specification
from ddml.design.strata import Strata
from ddml.errors import ModelError, ReliabilityWarning, listing
from ddml.inference.mixed.scoring import LEAST_SD, ZERO_SD
from ddml.inference.solution import Quantity
from ddml.terms.captures.data import Captures
from ddml.terms.captures.starts import per_unit, rough_rates
from ddml.terms.density import second_starts
from ddml.terms.density.equilibrium import equilibrium
from ddml.terms.density.feedback import FIRST, Feedback, feedback_of, yearly_sds
from ddml.terms.density.null import LaplaceNull, Population
from ddml.terms.density.population import draw_from_data, draw_populations, first_sizes, has_died_out, populations
from ddml.terms.open.demography import pradel_demography
from ddml.terms.open.transients import OF_TRANSIENTS

BIASED_SLOPE = (
    "A slope on density is biased downward, and its Wald test above is too liberal, most of all for growth. Use "
    "density_test and density_interval."
)
_ALTERNATING = "That test is a little too liberal if good and bad years alternate, unless you add diff(density)."
_YEARLY_GROWTH = "The intervals of yearly growth are a little too narrow for the growth that really happened."
_OVERSHOOT = -1.5


def density_slots(slots: Mapping[str, Slot]) -> dict[str, Slot]:
    """The index describes a whole population, so hidden classes may differ in capture alone."""

    def bounded(name: str) -> Slot:
        return replace(slots[name], parameter=replace(slots[name].parameter, links=BOUNDED_LINKS))

    growth = [Slot(replace(rate, links=("log",)), hidden=(LINEAR,), block=_after_the_first) for rate in (LAM, F)]
    first = Slot(Parameter(FIRST, "none", is_chance=False, per_time="compounds", links=("log",)), shown=False)
    of_capture = {name: slot for name, slot in slots.items() if name in ("c", "pi")}
    passing = {name: slot for name, slot in slots.items() if name in OF_TRANSIENTS}
    rates = {"phi": replace(bounded("phi"), hidden=(LINEAR,)), "p": bounded("p"), **of_capture}
    return rates | {"lam": growth[0], "f": growth[1], FIRST: first, "eta": bounded("eta")} | passing


def with_density(
    description: Description[Captures], form: str, reference: int, apart: list[str]
) -> Description[Captures]:
    """Classes by the columns `apart` are populations of their own, whose index is 1 at the occasion `reference`."""
    driver = "f" if "f" in description.formulas else "lam"
    population = Population(
        first_sizes,
        draw_populations,
        _drift,
        _growth_sds,
        second_starts.freed,
        has_died_out=has_died_out,
        drifting_sds=_lasting_sds,
    )
    return (
        replace(description, slots=density_slots(description.slots))
        .without(transforms=["growth"])
        .adding(
            formulas={FIRST: description.formulas.get(FIRST, "~" + crossed(apart))},
            options={"density"},
            settings=[form],
            remark="linear" * (form == "linear"),
            rates=partial(Feedback, driver=driver, form=form),
            derived=dict.fromkeys(("phi", "p", "lam"), quantities.yearly_parameter)
            | {"index": partial(_index, reference), "equilibrium": partial(equilibrium, reference)},
            simulator=draw_from_data,
            simulator_given_rates=description.simulator,
            density=Density(partial(LaplaceNull.fitted, population), driver, allows_c_hat=True),
            demography=_demography,
            checks=[doubts_of_floor, doubts_of_zigzag],
            notes=[_notes, second_starts.note_other_maximum],
        )
        .searching(
            starts=[_starts],
            is_constrained=False,
            second_maximum=second_starts.from_null,
            fragile=["phi", driver],
        )
    )


def require_whole_groups(layout: Layout) -> None:
    groups = layout.histories.groups
    if layout.n_strata > layout.membership().shape[1]:
        extra = [name for name in layout.columns if name not in groups]
        raise ModelError(
            f"{listing(extra)} differs within a group, but the index describes whole groups. Make it a group when "
            f"you read the data, with groups={[*groups, *extra]}."
        )


def _after_the_first(spec: Specification, strata: Strata, layout: Layout) -> Block:
    """The first interval has a parameter of its own, so the formula leaves it out."""
    if spec.variables.has_fix_column:
        raise ModelError(f"design[{spec.parameter.name!r}]: growth cannot be fixed. Remove the column 'fix'.")
    return Block(spec, strata, lambda fixed: np.where(np.arange(len(fixed))[:, None] == 0, 1.0, fixed))


def _starts(problem: Problem[Captures], caution: int | None, earlier: Starts) -> Starts:
    rough = rough_rates(problem.data, caution)
    phi, lam = earlier["phi"], per_unit(problem, rough.lam)
    return {"lam": lam, "f": lam - phi, FIRST: per_unit(problem, np.ravel(rough.lam_by_time)[0])}


def _demography(fit: Fitted[Captures]) -> Demography:
    rates = feedback_of(fit.problem)
    crowding = Crowding(lambda points: rates.reals(points)["log_index"], rates.density, populations(fit.problem))
    plain = pradel_demography(fit, lambda lam, phi: rates.floored(lam, phi, 1)[0])
    doubts = [text for check in (doubts_of_floor, doubts_of_zigzag) for _, text in check(fit)]
    return replace(plain, crowding=crowding, doubts=[*plain.doubts, *doubts])


def _drift(problem: Problem[Captures], points: Array) -> Array:
    return problem.rates.reals(points)["log_index"][:, -1].mean(axis=1, keepdims=True)


def _growth_sds(problem: Problem[Captures], held: Collection[int]) -> list[int]:
    """Those of yearly noise. Lasting differences between sites are drifts, and more drift makes a test liberal."""
    return yearly_sds(problem)


def _lasting_sds(problem: Problem[Captures]) -> list[int]:
    return sorted(set(problem.design.sds_of(feedback_of(problem).driver)) - set(yearly_sds(problem)))


def _index(reference: int, fit: Fitted[Captures], name: str) -> Quantity:
    def index(points: Array) -> Array:
        reals = fit.problem.rates.reals(points)
        # The model's first density comes from growth before the floor, and the true first size from that after it.
        logs, raised = reals["log_index"], np.log(reals["lam"] / reals["latent_lam"])[:, 0]
        logs[:, 0] -= fit.problem.layout.intervals[0] * raised
        return np.exp(logs - logs[:, reference, None])

    return quantities.yearly_rate(fit.problem, quantities.INDEX, index)


def doubts_of_floor(fit: Fitted[Captures]) -> Iterator[Doubt]:
    rates, fragile = feedback_of(fit.problem), fit.problem.roles().fragile
    reals, cure = rates.reals(fit.point[None]), "Model recruitment instead, as in f='~density + (1|time)'."
    cure = cure if rates.driver == "lam" else "These data have too few recruits for a model of density."
    if rates.driver == "lam" and (reals["lam"] > reals["latent_lam"])[0, 1:].mean() > 0.5:
        yield (
            ReliabilityWarning,
            f"Recruitment is near 0 in most years, where a floor bends the model of growth. So the coefficients of "
            f"lam overstate its changes, or mean nothing. {cure}",
        )
    elif fit.marginal is not None and fit.solution.maximum.converged:
        # A deviation that rests at 0 by itself has a gradient that points there.
        sizes, slopes = fit.point[fragile], fit.marginal.gradient[0, fragile]
        if np.any((sizes < 1.5 * LEAST_SD) & (slopes > 0.5 * sizes)):
            yield (
                ReliabilityWarning,
                "The random effects of growth and survival were held at 0, since Laplace's approximation breaks down "
                f"where recruitment nears 0. So errors are too small. {cure}",
            )


def doubts_of_zigzag(fit: Fitted[Captures]) -> Iterator[Doubt]:
    design, interval = fit.problem.design, fit.problem.layout.intervals.mean()
    slopes = design.to_coefficients[np.searchsorted(design.outer, design.slopes.get("lam", [])[:1])] @ fit.point
    noisy = fit.point[yearly_sds(fit.problem)]
    if np.any(slopes * interval < _OVERSHOOT) and len(noisy) and np.all(noisy < ZERO_SD):
        yield (
            ReliabilityWarning,
            "The slope is so steep, with no yearly variance, that the model draws a zigzag through the data. Sampling "
            "error alone does that when recaptures are few. So trust neither the slope nor its standard error, nor a "
            "capacity or projection that rests on them.",
        )


def _notes(fit: Fitted[Captures]) -> Iterator[str]:
    rates, design = feedback_of(fit.problem), fit.problem.design
    yield from [BIASED_SLOPE] * bool(design.slopes)
    if rates.driver in design.slopes and CHANGE not in design.blocks[rates.driver].predictor.slope_spans:
        yield _ALTERNATING
    yield from [_YEARLY_GROWTH] * bool(yearly_sds(fit.problem))
    reals = rates.reals(fit.point[None])
    if (raised := (reals["lam"] > reals["latent_lam"])[0].any(axis=1)).any():
        yield (
            f"Recruitment is below {rates.threshold:.3g} at time {listing(fit.problem.layout.times[:-1][raised])}, "
            "where the floor that keeps growth above survival binds."
        )
    is_positive = np.any(fit.point[design.slopes.get(rates.driver, [])[:1]] > 0)
    if is_positive and np.all(fit.point[design.sds_of(rates.driver)] < ZERO_SD):
        yield (
            "A positive slope with no yearly variance bends a smooth curve through the data. Random walks "
            "often fit this way, so it is no evidence of an Allee effect."
        )
