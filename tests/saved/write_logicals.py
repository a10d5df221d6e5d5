"""Write fits in which logicals are the numbers 0 and 1. Run it with ddml 0.1.0, whose files users hold."""

import json
from pathlib import Path

import numpy as np
import pandas as pd

import ddml
from tests.populations import density_study, steady_study


def samples():
    rng = np.random.default_rng(0)
    frame = steady_study(rng, 5, 400).histories().to_frame()
    frame = frame.assign(sex=rng.choice(["F", "M"], len(frame)), flag=rng.random(len(frame)) < 0.4)
    data = ddml.Histories(frame.groupby(["ch", "sex", "flag"], as_index=False).sum())
    long = density_study(rng, 0.6, -0.01, n_occasions=12, p=0.8).histories().to_frame()
    long = ddml.Histories(long.groupby("ch", as_index=False).sum())
    wet = pd.DataFrame({"wet": np.arange(12) % 3 == 0}, index=pd.Index(range(1, 13), name="time"))
    return {
        "main_effects": ddml.CJS(data, phi="~flag * sex", p="~I(Age > 1) + time").fit(),
        "no_intercept": ddml.CJS(data, phi="~ -1 + flag", p="~ -1 + I(Age == 1) + I(Age > 1)").fit(),
        "interactions": ddml.CJS(data, phi="~flag:time", p="~sex:flag").fit(),
        "pradel": ddml.Pradel(data, phi="~sex:I(Time > 1)", f="~flag:Time").fit(),
        "density": ddml.DensityPradel(long, lam="~density:wet + (1|time)", time_covariates=wet).fit(),
        "set": ddml.fit_set(ddml.CJS, data, phi=["~flag", "~flag:Time"], p=["~1", "~sex:flag"]),
    }


def figures(results):
    fits = results.fits if hasattr(results, "fits") else {"": results}
    return {
        f"{title} {name}": value
        for title, fit in fits.items()
        for name, value in [
            *fit.params.items(),
            *fit.bse.add_suffix(" se").items(),
            *fit.estimates("phi")["estimate"].items(),
            ("aicc", fit.aicc),
        ]
    }


if __name__ == "__main__":
    for name, results in samples().items():
        path = Path(__file__).parent / "logicals" / f"{name}.json"
        if not path.exists():
            results.save(path)
            path.with_suffix(".expected").write_text(json.dumps(figures(results)) + "\n")
