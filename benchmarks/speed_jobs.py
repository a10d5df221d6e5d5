"""The jobs that are timed. Each prepares its data from a folder, and returns a function that gives the llf."""

import numpy as np
import pandas as pd

import ddml
from ddml.data.matrix import history_texts
from tests.conftest import read_shrikes
from tests.populations import SPATIAL_FORMULAS, spatial_study

FORMULAS = {"CJS": ("phi", "p"), "Pradel": ("phi", "p", "lam"), "POPAN": ("phi", "p", "pent")}
HOOPOES = "data/hoopoe/breeders.csv"


def with_errors(model, names):
    fit = model.fit()
    assert fit.converged
    assert len(fit.bse)
    assert all(len(fit.estimates(name)) for name in names)
    return fit.llf


def frame_at(path):
    return pd.read_csv(path, dtype={"ch": str})


def by_time(path, model, folder):
    frame, formulas = frame_at(folder / path), dict.fromkeys(FORMULAS[model], "~time")
    return lambda: with_errors(getattr(ddml, model)(ddml.Histories(frame), **formulas), formulas)


def covariate(path, folder):
    frame = frame_at(folder / path)
    return lambda: with_errors(ddml.CJS(ddml.Histories(frame), phi="~w"), [])


def geese(folder):
    frame = ddml.read(folder / "data/geese.inp").to_frame()
    return lambda: with_errors(ddml.Multistate(ddml.Histories(frame), phi="~state", p="~state"), ["phi", "p", "psi"])


def hoopoes(folder):
    frame = frame_at(folder / HOOPOES)
    return lambda: with_errors(ddml.DensityPradel(ddml.Histories(frame)), ["lam"])


def hoopoe_test(folder):
    fit = ddml.DensityPradel(ddml.read(folder / HOOPOES)).fit()
    return lambda: fit.density_test(seed=1) and fit.llf


def shrikes(folder):
    data = read_shrikes(folder / "data/shrike").window(1981, 2006)
    return lambda: with_errors(ddml.IPM(data, immigration="~(1|time)"), ["N"])


def spatial(_):
    data = spatial_study(np.random.default_rng(0))[0]
    return lambda: with_errors(ddml.DensitySCR(data, pool=200, **SPATIAL_FORMULAS), ["kappa"])


def spatial_gradient(_, pool=200, **design):
    model = ddml.DensitySCR(
        spatial_study(np.random.default_rng(0), pool=pool, **design)[0], pool=pool, **SPATIAL_FORMULAS
    )
    return lambda: model.score(np.full(len(model.exog_names), 0.1))[0]


def captures(rng, n_animals, n_occasions):
    """Animals that are marked at any occasion, with survival 0.7 and capture 0.5."""
    since = np.arange(n_occasions, dtype=np.int16) - rng.integers(n_occasions, size=(n_animals, 1), dtype=np.int16)
    alive = (since >= 0) & (since < rng.geometric(0.3, (n_animals, 1)))
    return alive & ((since == 0) | rng.integers(2, size=since.shape, dtype=bool))


def simulated(_, n_animals=1000, n_occasions=10, n_groups=1, packed=True):
    """CJS with both rates by time and group."""
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"ch": history_texts(captures(rng, n_animals, n_occasions))})
    frame["site"] = pd.Categorical(rng.integers(n_groups, size=n_animals))
    frame = frame.value_counts().rename("freq").reset_index() if packed else frame
    data, formula = ddml.Histories(frame), "~time * site" if n_groups > 1 else "~time"
    return lambda: with_errors(ddml.CJS(data, phi=formula, p=formula), ["phi", "p"])


def model_set(n_models, _):
    data = ddml.load_sample()
    forms = ["~1", "~time", "~sex", "~Time", "~sex + time", "~sex + Time", "~sex * Time", "~Time + I(Time^2)"]
    phi, p = (forms[:2], forms[:2]) if n_models == 4 else (forms, forms[: n_models // 8])
    return lambda: ddml.fit_set(ddml.CJS, data, phi=phi, p=p).best.llf


def write_million(folder):
    """A million animals on 20 occasions, in each layout."""
    rng = np.random.default_rng(0)
    caught = captures(rng, 10**6, 20)
    animals = pd.DataFrame({"id": np.char.add("R", np.arange(10**6).astype(str)), "sex": rng.choice(["F", "M"], 10**6)})
    (animal, occasion), texts = np.nonzero(caught), history_texts(caught)
    (folder / "mark.inp").write_text("".join(f"{text} 1;\n" for text in texts))
    animals.assign(ch=texts).to_csv(folder / "histories.csv", index=False)
    animals.join(pd.DataFrame(caught.view(np.int8), columns=range(2001, 2021))).to_csv(folder / "wide.csv", index=False)
    animals.iloc[animal].assign(year=2001 + occasion).to_csv(folder / "long.csv", index=False)
    return ["mark.inp", "histories.csv", "wide.csv", "long.csv"]


def reading(name, folder):
    return lambda: ddml.read(folder / name).n_animals
