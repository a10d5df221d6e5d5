"""From a description and the user's options to design matrices."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from ddml.core.layout import Layout, Slot
from ddml.core.problem import Description
from ddml.data.views import Encounters
from ddml.design.block import Block
from ddml.design.design import Design
from ddml.design.specification import Specification, by_parameter
from ddml.design.strata import JUST_CAUGHT, MIXTURE, Strata, stratify
from ddml.design.time_covariates import time_covariates_of
from ddml.design.variables import Variables
from ddml.errors import DesignWarning, ModelError, listing, warn

TimeCovariates: TypeAlias = pd.DataFrame | Mapping[str, Any] | None
Fixed: TypeAlias = Mapping[str, Mapping[str, float] | float] | None
Links: TypeAlias = Mapping[str, str] | None
DesignData: TypeAlias = Mapping[str, pd.DataFrame] | None


class DesignOptions(NamedTuple):
    """The options that every model with formulas takes."""

    time_covariates: TimeCovariates = None
    fixed: Fixed = None
    links: Links = None
    design: DesignData = None


def design_variables(
    slots: Mapping[str, Slot], names: Collection[str], histories: Encounters, options: DesignOptions
) -> dict[str, Variables]:
    aligned = time_covariates_of(options.time_covariates, histories)
    edited, found = by_parameter(options.design, "design", slots), {}
    for name, slot in slots.items():
        if name in names:
            # A column of the data may take these names, save that of the trap response of marked animals.
            reserved = JUST_CAUGHT if slot.by_cohort else None
            hidden = [word for word in slot.hidden if word not in histories.covariates or word == reserved]
            data, covariates = (histories, aligned) if slot.rows is None else (slot.rows, {})
            found[name] = Variables(
                data, slot.parameter, slot.by_cohort, covariates, edited.get(name), slot.variants, hidden
            )
    return found


def specifications(description: Description[Any], histories: Encounters, options: DesignOptions) -> list[Specification]:
    formulas, has_density = description.formulas, description.density is not None
    variables = design_variables(description.slots, formulas, histories, options)
    fixed, links = by_parameter(options.fixed, "fixed", formulas), by_parameter(options.links, "links", formulas)
    specs = [
        Specification(of_one, formulas[name], links.get(name), fixed.get(name), has_density)
        for name, of_one in variables.items()
    ]
    takers = [name for name in variables if "density" in description.slots[name].hidden]
    for spec in specs:
        if spec.formula.slope_terms and spec.parameter.name not in takers:
            raise ModelError(f"{spec.formula.place}: density may act only on {' and '.join(takers)}.")
    return specs


def laid_out(
    description: Description[Any], specs: Sequence[Specification], observed: Encounters, histories: Encounters
) -> tuple[Layout, Design]:
    """If a model describes unmarked animals, each group is a population, whatever the formulas say."""
    slots = description.slots
    of_animals = [spec for spec in specs if slots[spec.parameter.name].rows is None]
    has_unmarked = "unmarked animals" in description.options
    used = [name for spec in of_animals for name in spec.needs.columns]
    columns = list(dict.fromkeys([*histories.groups * has_unmarked, *used]))
    _require_groups_only(histories, of_animals, slots)
    by_cohort = any(spec.needs.cohort for spec in specs)
    strata = stratify(histories, columns, by_cohort, histories.dots(after_first=not has_unmarked))
    layout, has_trap = Layout(observed, histories, columns, strata), any(spec.needs.trap for spec in specs)
    design = Design([_block(spec, slots[spec.parameter.name], layout, has_trap) for spec in specs])
    if description.appendix is not None:
        description.appendix(design)
    if design.dropped:
        warn(f"Dropped {listing(design.dropped)}: earlier columns determine them.", DesignWarning)
    return layout, design


def _block(spec: Specification, slot: Slot, layout: Layout, has_trap: bool) -> Block:
    if slot.rows is not None:
        rows = np.arange(len(slot.rows.freq))
        return slot.block(spec, Strata(rows, rows, 0 * rows, len(rows)), layout)
    strata = layout.strata if slot.by_cohort else layout.strata.from_the_start()
    if has_trap and JUST_CAUGHT in slot.hidden:
        strata = strata.with_trap_response(from_release=slot.by_cohort)
    hidden = {MIXTURE: [1, 2]} if MIXTURE in spec.needs.variants else {}
    return slot.block(spec, strata.crossed({**hidden, **slot.variants.levels}), layout)


def _require_groups_only(data: Encounters, specs: Iterable[Specification], slots: Mapping[str, Slot]) -> None:
    """A formula that also describes the animals never caught cannot use what is known only of those that were."""
    for spec in specs:
        cure = slots[spec.parameter.name].groups_only
        for name in spec.needs.columns if cure else ():
            if len(data.partition([*data.groups, name])[1]) > len(data.partition(data.groups)[1]):
                raise ModelError(
                    f"{spec.formula.place}: {name} differs within a group, and is unknown for the animals never "
                    f"caught. Make it a group when you read the data, with groups={[*data.groups, name]}, or use "
                    f"{cure}."
                )
