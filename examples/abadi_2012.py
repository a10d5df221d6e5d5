"""Density dependence in an integrated population model (Abadi et al. 2012). Run: python examples/abadi_2012.py [FOLDER]

FOLDER holds marray_juveniles.csv, marray_adults.csv and annual.csv; with the red-backed shrikes of Jakober and Stauber,
this is the paper's case study. Without a folder, the population is simulated.
"""

import sys
from pathlib import Path

import numpy as np
import pandas as pd

import ddml

if len(sys.argv) > 1:
    folder, n_boot = Path(sys.argv[1]), 199
    data = ddml.PopulationData(
        juveniles=ddml.read_marray(folder / "marray_juveniles.csv"),
        adults=ddml.read_marray(folder / "marray_adults.csv"),
        annual=pd.read_csv(folder / "annual.csv"),
    )
    data = data.window(1981, 2006) if {1981, 2006} <= set(data.years) else data
    fit = ddml.IPM(data, immigration="~(1|time)").fit()
    level, se = fit.params["immigration.Intercept"], fit.bse["immigration.Intercept"]
    print(f"Immigration: {np.exp(level):.3f} (se {np.exp(level) * se:.3f})\n")
else:
    data, n_boot = ddml.simulate_population(n_years=20, seed=1).data, 19
    fit = ddml.IPM(data).fit()

print(data, end="\n\n")
print(fit.slopes().round(3).to_string(), end="\n\n")
print("Growth on size, by plain regression:", fit.growth_regression().round(3).to_string(), sep="\n", end="\n\n")
print("With the counts taken as exact:", fit.naive().round(3).to_string(), sep="\n", end="\n\n")
for parameter in ("all", "lam"):
    print(fit.density_test(parameter, n_boot=n_boot, seed=1))

open_to = {"immigration": "~(1|time)"} if len(sys.argv) > 1 else {}
shapes = {
    term: ddml.IPM(data, phi_adult=f"~{term} + (1|time)", **open_to).fit()
    for term in ("density", "lag(density, 2)", "above(density, 0)", "ns(density, 2)")
}
shapes["log density in every rate"] = ddml.IPM(data, form="log", **open_to).fit()
print("\nAICc of other shapes for adult survival:")
print(pd.Series({name: other.aicc for name, other in shapes.items()}).round(2).to_string())
