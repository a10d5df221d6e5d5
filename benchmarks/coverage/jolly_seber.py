"""JollySeber, POPAN and Seniority. Numbers of animals, and rates that follow from them, are judged as realised."""

from functools import partial

import numpy as np

import ddml
from benchmarks.coverage._followed import follow, judged
from benchmarks.coverage.judging import Study, covers

PHI, F, P, BANDED = 0.7, 0.35, 0.5, 0.4
USUAL = "400 animals, 8 occasions"
RESIGHTED = f"{USUAL}, 40% marked and the rest counted"
CULLED = np.array([0, 0, 0.6, 0, 0, 0.6, 0, 0])


def usual(rng, loss=0.0, resighting=False):
    study = follow(rng, 8, 400, PHI, F, P, loss=loss)
    banded, seen = (rng.random(len(study.lost)) < BANDED) | (not resighting), study.caught[..., 0]
    data, truths = study.histories(banded), study.realised(banded)
    truths |= {"phi": PHI, "p": P, "N_super": len(banded), "f0": len(banded) - data.n_animals}
    truths |= {"pent": truths["B"] / len(banded), "B_gross": truths["B"] * np.log(PHI) / (PHI - 1)}
    return data.with_unmarked(seen[~banded].sum(axis=0)) if resighting else data, truths


def jolly_seber(rng, loss=0.0, resighting=False):
    data, truths = usual(rng, loss, resighting)
    # The last seniority is measured from its chance.
    truths["gamma"][-1] = PHI / (PHI + F)
    fit = ddml.JollySeber(data, resighting=resighting).fit()
    return judged(fit, truths, ["phi", "p", "M", "N", "B", "lam", "gamma", "f"])


def popan(rng, loss=0.0, resighting=False):
    """Rates are judged against their expectation, since their errors hold the chance in who enters when."""
    data, truths = usual(rng, loss, resighting)
    fit = ddml.POPAN(data, pent="~time", resighting=resighting).fit()
    found = judged(fit, truths, ["phi", "p", "pent", "N_super", "f0", "N", "B", "B_gross"])
    return found | judged(fit, {"lam": PHI + F, "gamma": PHI / (PHI + F), "f": F})


def popan_bootstrap(rng):
    study = follow(rng, 5, 300, PHI, F, 0.7)
    fit = ddml.POPAN(data := study.histories(), pent="~time").fit()
    truths = {"f0": len(study.lost) - data.n_animals}
    return judged(fit, truths, method="bootstrap", n_boot=39, seed=rng.integers(2**32))


def seniority(rng, loss):
    fit = ddml.Seniority(data := usual(rng, loss)[0], gamma="~time").fit()
    counts = data.counts()[:-1]
    kept = counts["R"].sum() / counts["n"].sum() if np.ndim(loss) else 1 - loss
    return judged(fit, {"gamma": PHI / (PHI + F), "p": P * kept / (1 - P * (1 - kept))})


def variation(rng):
    """Survival varies from 0.45 to 0.85 and recruitment from 0.1 to 0.6."""
    phi, f = rng.uniform(0.45, 0.85, 15), rng.uniform(0.1, 0.6, 15)
    study = follow(rng, 15, 600, phi, lambda t, n: f[t], 0.6)
    lam, f = (study.realised()[name][1:-1] for name in ("lam", "f"))
    truth = np.cov([lam - f, f, lam])[-1]
    table = ddml.JollySeber(study.histories()).fit().contributions().variation()
    shares = (
        table[:1].dropna()[["share", "share_lower", "share_upper"]].set_axis(["estimate", "lower", "upper"], axis=1)
    )
    found = {name: covers(table[row : row + 1], truth[row]) for row, name in enumerate(table["component"])}
    return found | {"share": covers(shares, truth[0] / truth[2])}


STUDIES = [
    Study("JollySeber", f"{USUAL}, 10% lost", partial(jolly_seber, loss=0.1)),
    Study("JollySeber", RESIGHTED, partial(jolly_seber, resighting=True)),
    Study("JollySeber", "600 animals, 15 occasions, contributions to the variance of growth", variation),
    Study("POPAN", f"{USUAL}, 10% lost", partial(popan, loss=0.1)),
    Study("POPAN", RESIGHTED, partial(popan, resighting=True)),
    Study("POPAN", "300 animals, 5 occasions, p 0.7, by bootstrap", popan_bootstrap),
    Study("Seniority", f"{USUAL}, 20% lost", partial(seniority, loss=0.2)),
    Study("Seniority", f"{USUAL}, 60% lost at two of them", partial(seniority, loss=CULLED)),
]
