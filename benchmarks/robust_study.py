"""Mixtures in open models, and origins, by simulation. Run: python -m benchmarks.robust_study [STUDY ...]"""

import ddml
from benchmarks.studies import judged, main
from tests.populations import robust_study, site_study


def mixtures(rng):
    found = {}
    for family in (ddml.POPAN, ddml.Pradel):
        data, sizes = robust_study(rng, 10, 1, initial=1000, phi=0.85, f=0.15, p=[0.15, 0.6])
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
    main([mixtures, origins], __doc__, 300)
