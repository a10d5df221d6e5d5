"""From a model's data to its design variables and its strata."""

import re
from collections.abc import Collection, Mapping, Sequence
from typing import Any, ClassVar

from ddml.data.histories import Histories
from ddml.data.tallies import Tally
from ddml.design.block import Block
from ddml.design.parameter import Parameter
from ddml.design.specification import Specification
from ddml.design.strata import JUST_CAUGHT, MIXTURE, Strata, Variants, stratify
from ddml.design.time_covariates import time_covariates_of, warn_of_one_group
from ddml.design.variables import Variables
from ddml.errors import ModelError
from ddml.models.requirements import require_shared_dots, require_single_state, warn_of_unmarked


def names_mixture(data: Any, keywords: Mapping[str, Any]) -> bool:
    fixed = keywords.get("fixed")
    rules = [own for own in fixed.values() if isinstance(own, Mapping)] if isinstance(fixed, Mapping) else []
    texts = [own for own in (*keywords.values(), *(query for own in rules for query in own)) if isinstance(own, str)]
    is_free = isinstance(data, Histories) and MIXTURE not in data._covariates
    return is_free and any(re.search(rf"(?<![\w.]){MIXTURE}(?![\w.])", text) for text in texts)


class LaidOut:
    _PARAMETERS: ClassVar[tuple[Parameter, ...]]
    _CONDITIONS_ON_RELEASE: ClassVar[bool] = False
    _LAYOUT_OPTIONS: ClassVar[tuple[str, ...]] = ()  # those that change the rows of the design data
    _WITHOUT_COHORTS: ClassVar[tuple[str, ...]] = ()  # parameters that also describe unmarked animals
    _WITH_MIXTURE: ClassVar[tuple[str, ...]] = ()
    _WITH_INDIVIDUAL_EFFECT: ClassVar[tuple[str, ...]] = ()
    _HAS_TRAP_RESPONSE: ClassVar[bool] = False

    _source: Any  # the data as given
    _keywords: dict[str, Any]
    _histories: Histories  # the times and classes of animals on which the design is laid out
    _columns: list[str]  # those of the data that tell the classes apart
    _strata: Strata
    _tally: Tally

    @classmethod
    def _laid_out(cls, data: Any) -> Histories:
        """The checked data, as histories with one occasion for each time."""
        require_single_state(data, cls.__name__)
        return data

    @classmethod
    def _variants(cls, data: Any, options: Mapping[str, Any]) -> dict[str, Variants]:
        return {}

    @classmethod
    def _variables(
        cls,
        data: Any,
        laid_out: Histories,
        names: Collection[str],
        time_covariates: Any,
        design: Mapping[str, Any],
        options: Mapping[str, Any],
    ) -> dict[str, Variables]:
        aligned = time_covariates_of(time_covariates, laid_out)
        warn_of_one_group(time_covariates, laid_out)
        variants = cls._variants(data, options)
        found = {}
        for parameter in cls._PARAMETERS:
            if (name := parameter.name) in names:
                by_cohort = cls._CONDITIONS_ON_RELEASE and name not in cls._WITHOUT_COHORTS
                has_mixture = name in cls._WITH_MIXTURE and MIXTURE not in laid_out._covariates
                hidden = [JUST_CAUGHT] * cls._HAS_TRAP_RESPONSE + [MIXTURE] * has_mixture
                own = variants.get(name, Variants({}))
                found[name] = Variables(laid_out, parameter, by_cohort, aligned, design.get(name), own, hidden)
        return found

    @property
    def _describes_unmarked(self) -> bool:
        """Whether each group is a population, whatever the formulas say."""
        return not self._CONDITIONS_ON_RELEASE

    def _share_formula(self, pi: str | None) -> dict[str, str]:
        """That of the first hidden class, if there is one."""
        if self._WITH_MIXTURE and names_mixture(self._source, self._keywords):
            return {"pi": "~1" if pi is None else pi}
        if pi is not None:
            raise ModelError("pi is the share of a hidden class. Add mixture to a formula, as in p='~mixture'.")
        return {}

    def _stratify(self, specs: Sequence[Specification]) -> None:
        data = self._histories
        for spec in specs:
            if spec.formula.individual_term and spec.parameter.name not in self._WITH_INDIVIDUAL_EFFECT:
                raise ModelError(
                    f"{spec.formula.place}: only CJS has a random effect of each animal, and not with mixture."
                )
        if self._describes_unmarked and not self._keywords.get("resighting"):
            warn_of_unmarked(data, type(self).__name__)
        always = data.groups if self._describes_unmarked else ()
        self._columns = list(dict.fromkeys([*always, *(name for spec in specs for name in spec.needs.columns)]))
        dots = data._dots(after_first=not self._describes_unmarked)
        if dots is not None and self._describes_unmarked:
            require_shared_dots(data, dots, type(self).__name__)
        self._strata = stratify(data, self._columns, any(spec.needs.cohort for spec in specs), dots)
        if any(spec.needs.trap for spec in specs):
            self._strata = self._strata.with_trap_response()
        self._tally = data._tally(self._strata.code, self._strata.n_classes)

    def _strata_of(self, spec: Specification) -> Strata:
        strata = self._strata.from_the_start() if spec.parameter.name in self._WITHOUT_COHORTS else self._strata
        hidden = {MIXTURE: [1, 2]} if MIXTURE in spec.needs.variants else {}
        return strata.crossed({**hidden, **spec.variables.variants.levels})

    def _block(self, spec: Specification) -> Block:
        return Block(spec, self._strata_of(spec))
