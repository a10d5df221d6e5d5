"""Robust designs, mixtures and origins, by simulation. Run: python -m benchmarks.robust_study [STUDY ...]"""

import ddml
from benchmarks.studies import judged, main
from tests.populations import robust_study, site_study


def linked(rng, realised=False):
    data, found = robust_study(rng, realised=realised)[0], {}
    for formula, row in (("~1", 0), ("~time", 2)):
        fit = ddml.RobustPradel(data, p="~time", lam=formula, abundance="linked").fit()
        open_fit = ddml.Pradel(data.collapse_periods(), p="~time", lam=formula).fit()
        found[f"growth {formula}, linked"] = judged(fit.estimates("lam"), 1.05, row)
        found[f"growth {formula}, open"] = judged(open_fit.estimates("lam"), 1.05, row)
        found[f"expected fourth N, growth {formula}"] = judged(fit.estimates("N"), 300 * 1.05**3, 3)
    return found


def linked_with_realised_births(rng):
    return linked(rng, realised=True)


def emigration(rng):
    (data, sizes), found = robust_study(rng, away=0.25), {}
    for name, f0 in (("f0", "~time"), ("conditional", None)):
        fit = ddml.RobustDesign(data, leave="~1", f0=f0).fit()
        truths = {"leave": (0.25, 0), "N": (sizes[3], 3), "lam": (sizes[3] / sizes[2], 2)}
        found |= {f"{quantity}, {name}": judged(fit.estimates(quantity), *truth) for quantity, truth in truths.items()}
    return found


def mixtures(rng):
    found = {}
    for family, shape in {ddml.POPAN: (10, 1), ddml.Pradel: (10, 1), ddml.RobustDesign: (5, 6)}.items():
        data, sizes = robust_study(rng, *shape, initial=1000, phi=0.85, f=0.15, p=[0.15, 0.6])
        for formula in ("~1", "~mixture"):
            found[f"third N of 1000, {family.__name__} {formula}"] = judged(
                family(data, p=formula).fit().estimates("N"), sizes[2], 2
            )
    return found


def origins(rng):
    data, shares = site_study(rng, places=3, scale=300, p=(0.3, 0.2, 0.25))
    table = ddml.Origins(data, young=["Y"]).fit().contributions().table
    return {
        f"A {name}": judged(table, shares.mean(axis=0)[0, row], row) for row, name in enumerate(table["component"][:4])
    }


if __name__ == "__main__":
    main([linked, linked_with_realised_births, emigration, mixtures, origins], __doc__, 300)
