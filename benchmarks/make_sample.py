"""Write the simulated sample that ships with the package. Run: python -m benchmarks.make_sample"""

from pathlib import Path

import numpy as np
import pandas as pd

import ddml
from tests.populations import density_study

HEADER = """/* SIMULATED capture histories, written by benchmarks/make_sample.py. No real animal is in them.
   30 yearly occasions. The two frequencies are females and males, which do not differ.
   Survival is expit(logit(0.65) - 0.005 (N - 300) + 0.1 z), and capture probability is 0.6.
   Births are Poisson with mean 105 exp(0.6 z' - 0.18); z and z' are standard normal each year. */
"""

if __name__ == "__main__":
    rng = np.random.default_rng(0)
    histories = density_study(rng, 0.65, -0.005, n_occasions=30, level=300, p=0.6).histories().to_frame()["ch"]
    table = pd.crosstab(histories, rng.integers(2, size=len(histories))).sort_index(ascending=False)
    records = "".join(f"{history} {females} {males};\n" for history, females, males in table.itertuples())
    (Path(ddml.__file__).parent / "data" / "simulated.inp").write_text(HEADER + records)
