"""Robust designs. Numbers of animals, and the rates that follow from them, are judged against what was realised."""

from functools import partial

import numpy as np

import ddml
from benchmarks.coverage._followed import follow, judged
from benchmarks.coverage.judging import Study, covers, density_rejects

PHI, F, P = 0.7, 0.35, 0.35
USUAL = "300 animals, 6 periods of 3"
CLASSES, CLASSED = [0.15, 0.55], "400 animals, 5 periods of 5, lifelong classes with p 0.15 and 0.55"


def usual(rng, **options):
    study = follow(rng, 6, 300, PHI, F, P, places=3, **options)
    truths = study.realised()
    return study.histories(), truths | {"phi": PHI, "p": P, "f0": truths["N"] - study.caught.any(axis=2).sum(axis=0)}


def design(rng, loss=0.0, **formulas):
    data, truths = usual(rng, loss=loss)
    names = ["phi", "p", "N", "B", "lam", "gamma", "f"] + ["f0"] * ("f0" not in formulas)
    return judged(ddml.RobustDesign(data, **formulas).fit(), truths, names)


def emigration(rng):
    data, truths = usual(rng, leave=0.2, stay_away=0.4)
    fit = ddml.RobustDesign(data, c="~1", leave="~1", stay_away="~1").fit()
    truths |= {"c": P, "leave": 0.2, "stay_away": 0.4}
    return judged(fit, truths, ["phi", "p", "c", "leave", "stay_away", "N", "lam"])


def bootstrap(rng):
    data, truths = usual(rng)
    table = ddml.RobustDesign(data).fit().estimates("N", method="bootstrap", n_boot=39, seed=rng.integers(2**32))
    return {"N": covers(table, truths["N"]), "first N": covers(table[:1], truths["N"][0])}


def lifelong(model, rng):
    study = follow(rng, 5, 400, PHI, 0.3, CLASSES, places=5)
    fit = model(study.histories(), p="~mixture", lifelong=True).fit()
    names = ["phi", "p", "pi", "N", "B"] + ["lam", "gamma", "f"] * (model is ddml.RobustDesign)
    return judged(fit, study.realised() | {"phi": PHI, "p": CLASSES, "pi": 0.5}, names)


def pradel(rng, **options):
    data, truths = usual(rng)
    fit = ddml.RobustPradel(data, **options).fit()
    expected = {"lam": PHI + F, "gamma": PHI / (PHI + F), "f": F}
    if "lam" in options:
        return judged(fit, truths | expected, ["phi", "p", "N", "B", *expected])
    return judged(fit, truths, ["phi", "p", "N", "B"]) | judged(fit, expected, demographic=True)


def linked_density(rng):
    """Growth has a yearly deviation of 0.1 in its log, and does not depend on density."""
    study = follow(rng, 10, 200, 0.6, lambda t, n: np.exp(0.1 * rng.standard_normal()) - 0.6, P, places=3)
    fit = ddml.DensityPradel(study.histories(), phi="~1", p="~1", abundance="linked").fit()
    found = {"N": covers(fit.estimates("N"), study.realised()["N"]), "p": covers(fit.estimates("p"), P)}
    return found | {"density test": density_rejects(fit, "lam", rng)}


STUDIES = [
    Study("RobustDesign", USUAL, design),
    Study(
        "RobustDesign",
        f"{USUAL}, conditional, rates by time, 10% lost",
        partial(design, loss=0.1, f0=None, phi="~time", p="~time"),
    ),
    Study("RobustDesign", f"{USUAL}, Markovian emigration", emigration),
    Study("RobustDesign", f"{USUAL}, by bootstrap", bootstrap),
    Study("RobustDesign", CLASSED, partial(lifelong, ddml.RobustDesign)),
    Study("RobustPradel", CLASSED, partial(lifelong, ddml.RobustPradel)),
    Study("RobustPradel", f"{USUAL}, linked, constant growth", partial(pradel, abundance="linked")),
    Study("RobustPradel", f"{USUAL}, free, growth by time", partial(pradel, abundance="free", lam="~time")),
    Study("DensityPradel", "200 animals, 10 periods of 3, linked, no density dependence", linked_density),
]
