"""Growth from histories and counts (Nichols and Hines 2002). Run: python examples/nichols_hines_2002.py [FILE COUNTS]

FILE holds capture histories. COUNTS is a table with a column 'count', and a row for each occasion, in order. Without
them, both are simulated.
"""

import sys

import numpy as np
import pandas as pd

import ddml


def simulated(rng):
    """Birds with survival 0.7 and capture 0.4, of which a survey counts about 80%."""
    alive, total, seen, counts = np.arange(500), 500, [], []
    for growth in (0.9, 1.3, 0.8, 1.1, 1.25, 0.85, 1.05, 1.0):
        seen.append(alive[rng.random(len(alive)) < 0.4])
        counts.append(rng.binomial(len(alive), 0.8))
        recruits = total + np.arange(rng.poisson((growth - 0.7) * len(alive)))
        alive, total = np.append(alive[rng.random(len(alive)) < 0.7], recruits), total + len(recruits)
    rows = pd.concat(pd.DataFrame({"ring": rings, "year": 2001 + t}) for t, rings in enumerate(seen))
    return ddml.Histories.from_records(rows, id="ring", time="year"), counts


if len(sys.argv) > 1:
    data, counts = ddml.read(sys.argv[1]), ddml.read_table(sys.argv[2])["count"].tolist()
else:
    data, counts = simulated(np.random.default_rng(1))

free = ddml.Pradel(data, phi="~time", lam="~time").fit()
index = ddml.CountIndexPradel(data, counts=counts).fit()
abundance = pd.DataFrame({"time": data.times, "count": counts})
joint = ddml.JointPradel(data, abundance=abundance, phi="~time", lam="~time").fit()

for title, part in {
    "Mean growth, from the histories alone": free.geometric_mean("lam").round(3),
    "Mean survival (phi)": free.geometric_mean("phi").round(3),
    "What survivors and recruits add to growth": free.contributions().table.round(3).head(6),
    "Are the counts a good index?": index.index_tests().round(3),
    "Growth with the index, and without it": index.growth_table().round(3),
    "Do the counts and the histories show the same growth?": joint.shared_growth_test(),
}.items():
    print(title, part.to_string() if isinstance(part, pd.DataFrame) else part, sep="\n", end="\n\n")
