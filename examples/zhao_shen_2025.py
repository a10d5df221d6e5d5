"""Local density dependence in space (Zhao and Shen 2025). Run: python examples/zhao_shen_2025.py [CAPTURES TRAPS]

The files hold session, id, occasion and trap, and trap, x and y. Without them, the captures are simulated.
"""

import sys

import numpy as np
import pandas as pd

import ddml

SPACING = 30  # between sites, in the unit of the coordinates


def simulated(rng):
    """Animals on a grid of traps, whose survival falls with the number of their neighbours."""
    places = SPACING * np.indices((9, 9)).reshape(2, -1).T
    centres, rows = rng.uniform(-60, 300, (70, 2)), []
    ids = np.arange(70)
    for session in range(1, 6):
        rates = 0.5 * np.exp(-np.linalg.norm(centres[:, None] - places, axis=2) / 18)
        for occasion in range(1, 7):
            animal, trap = np.nonzero(rng.random(rates.shape) < rates)
            rows.append(pd.DataFrame({"session": session, "id": ids[animal], "occasion": occasion, "trap": trap}))
        crowding = np.exp(-np.linalg.norm(centres[:, None] - centres, axis=2) / 30).sum(axis=1) - 1
        lives = rng.random(len(ids)) < 1 / (1 + np.exp(0.6 * crowding - 2))
        centres = np.vstack([rng.normal(centres[lives], 15).clip(-60, 300), rng.uniform(-60, 300, (25, 2))])
        ids = np.append(ids[lives], 100 * session + np.arange(25))
    return pd.concat(rows), pd.DataFrame({"trap": range(len(places)), "x": places[:, 0], "y": places[:, 1]})


captures, traps = sys.argv[1:3] or simulated(np.random.default_rng(1))
data = ddml.SpatialData.from_traps(captures, traps, buffer=2 * SPACING, spacing=SPACING)
fit = ddml.DensitySCR(data, entry="~1", pool=None).fit()

print(data, fit.summary(), sep="\n\n", end="\n\n")
print(fit.slopes().round(3).to_string(), end="\n\n")
print(fit.estimates("N").round(1).to_string(index=False))
