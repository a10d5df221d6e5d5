"""From a model's description to its problem, with the options that its formulas ask for."""

import re
from collections.abc import Callable, Mapping
from typing import Any

from ddml.core.building import DesignOptions, laid_out, specifications
from ddml.core.layout import Layout
from ddml.core.parts import Data
from ddml.core.problem import Description, Problem
from ddml.data.views import Encounters
from ddml.design.formula import Formula
from ddml.design.specification import per_animal
from ddml.design.strata import JUST_CAUGHT, MIXTURE
from ddml.design.time_covariates import warn_of_one_group
from ddml.errors import ModelError
from ddml.terms.captures.recaptures import with_trap_response
from ddml.terms.captures.requirements import require_shared_dots, warn_of_unmarked
from ddml.terms.combinations import INDIVIDUAL, require_allowed, require_compatible
from ddml.terms.hidden.mixture import with_individual_effects, with_mixture
from ddml.terms.periods.mixtures import with_mixture_in_periods


def assemble(
    name: str,
    description: Description[Any],
    observed: Encounters,
    options: DesignOptions,
    data: Callable[[Layout], Data],
) -> Problem[Data]:
    """`observed` are the histories, or the times of other data. `data` gives them in the form that terms take."""
    histories, formulas = observed.by_time(), description.formulas
    individual = _individual_terms(description, histories)
    asked = {
        key: _words_in(key, text, options, histories) + [INDIVIDUAL] * (key in individual)
        for key, text in formulas.items()
    }
    words = {word for of_one in asked.values() for word in of_one}
    require_compatible(name, description.options | words)
    require_allowed(name, asked, description.slots)
    if "pi" in formulas and MIXTURE not in words and "custom likelihood" not in description.options:
        raise ModelError("pi is the share of a hidden class. Add mixture to a formula, as in p='~mixture'.")
    if "unmarked animals" in description.options:
        require_shared_dots(observed, name)
        if "resighting" not in description.options:
            warn_of_unmarked(observed, name)
    warn_of_one_group(options.time_covariates, histories)

    plain, description = description, _with_classes(description, words, individual)
    specs = specifications(description, histories, options)
    # Columns of the data can ask for a trap response too, so it is known only now. Classes must enclose it.
    if any(spec.needs.trap for spec in specs):
        description = _with_classes(with_trap_response(plain), words, individual)
    for spec in specs:
        if spec.parameter.name in individual and spec.link != "logit":
            raise ModelError(
                f"A random effect of each animal needs the logit link. Leave {spec.parameter.name} out of links."
            )
    layout, design = laid_out(description, specs, observed, histories)
    return Problem(name, description, layout, design, data(layout))


def _with_classes(description: Description[Any], words: set[str], individual: dict[str, str]) -> Description[Any]:
    if MIXTURE in words:
        return (with_mixture_in_periods if "periods" in description.options else with_mixture)(description)
    return with_individual_effects(description, individual) if individual else description


def _words_in(parameter: str, formula: str, options: DesignOptions, data: Encounters) -> list[str]:
    rules = options.fixed.get(parameter) if isinstance(options.fixed, Mapping) else None
    text = " ".join(map(str, [formula, *(rules if isinstance(rules, Mapping) else ())]))
    free = [word for word in (MIXTURE, JUST_CAUGHT) if word not in data.covariates]
    return [word for word in free if re.search(rf"(?<![\w.'\"]){word}(?![\w.])", text)]


def _individual_terms(description: Description[Any], data: Encounters) -> dict[str, str]:
    """For each parameter with a random effect of each animal, the name that its formula gives that."""
    random = {name: text for name, text in description.formulas.items() if "|" in str(text)}
    names, has_density = per_animal(data) if random else [], description.density is not None
    return {
        name: term for name, text in random.items() if (term := Formula(text, name, has_density, names).individual_term)
    }
