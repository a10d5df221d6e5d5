"""The one place where options that cannot be joined are refused."""

from collections.abc import Collection, Mapping

from ddml.core.layout import Slot
from ddml.design.strata import JUST_CAUGHT, MIXTURE
from ddml.errors import ModelError, listing

INDIVIDUAL = "(1|individual)"
_HIDDEN_CLASSES = (MIXTURE, INDIVIDUAL)
# Each line has options of one kind, an option that none of them goes with, and the reason with its cure.
_CONFLICTS = [
    ((MIXTURE,), INDIVIDUAL, "both describe lasting differences between animals. Keep one"),
    (_HIDDEN_CLASSES, "resighting", "unmarked animals have no histories to show their class. Leave one out"),
    (_HIDDEN_CLASSES, "a count index", "the counts do not tell the classes apart. Use Pradel"),
    (_HIDDEN_CLASSES, "abundance data", "those data do not tell the classes apart. Use Pradel or DensityPradel"),
    ((*_HIDDEN_CLASSES, JUST_CAUGHT), "states", "each capture must show all of an animal's state. Use CJS"),
    ((*_HIDDEN_CLASSES, JUST_CAUGHT), "reverse time", "it describes animals from their release on. Use Pradel"),
    ((INDIVIDUAL,), "periods", "a robust design has two classes at most. Use mixture"),
    ((JUST_CAUGHT,), "periods", "a response to capture is modelled within periods. Give c a formula"),
    ((JUST_CAUGHT,), "resighting", "it is unknown which unmarked animals were seen last time. Leave one out"),
    (("transients",), "linked abundance", "the catch of a period would count them too. Leave one out"),
    ((JUST_CAUGHT,), "losses on capture", "the share that is lost would depend on past growth. Use POPAN or CJS"),
    (("resighting",), "periods", "counts of unmarked animals have no captures within a period. Collapse the periods"),
    (("transients",), "resighting", "unmarked animals have no histories to show whether they stay. Leave one out"),
    (("confirmed residents",), "periods", "the histories already show recaptures within a period. Leave confirmed out"),
    (("density",), "resighting", "the index takes every animal that is not released as lost. Leave one out"),
]


def require_compatible(model: str, options: Collection[str]) -> None:
    for kinds, other, reason in _CONFLICTS:
        for option in kinds:
            if option in options and other in options:
                raise ModelError(f"{model} cannot join {option} with {other}: {reason}.")


def require_allowed(model: str, asked: Mapping[str, Collection[str]], slots: Mapping[str, Slot]) -> None:
    """`asked` holds the options that each parameter's formula or fixed values name."""
    for name, options in asked.items():
        for option in options:
            if name in slots and option not in slots[name].hidden:
                takers = [other for other in asked if other in slots and option in slots[other].hidden]
                cure = f"It may stand in {listing(takers)}." if takers else "CJS, Pradel and POPAN have it."
                raise ModelError(f"{model} cannot join {option} with {name}. {cure}")
