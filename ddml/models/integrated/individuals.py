"""The individual-based population of Abadi et al. (2012), and the study of it."""

from numbers import Integral, Real
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd
from scipy.special import expit

from ddml.arrays import Seed
from ddml.data.histories import Histories
from ddml.data.matrix import history_texts
from ddml.data.population import PopulationData
from ddml.errors import ModelError
from ddml.inference.parallel import task_seeds

Rate: TypeAlias = tuple[float, float, float]
_MARK_YOUNG, _CAPTURE, _RECORD_BROOD, _MOST_ANIMALS = 0.9, 0.5, 0.9, 1e6


class SimulatedPopulation(NamedTuple):
    """A study, and the true number of females in each of its years.

    Attributes
    ----------
    data : PopulationData
    sizes : Series
    """

    data: PopulationData
    sizes: pd.Series


def simulate_population(
    *,
    n_years: int = 10,
    detection: float = 0.9,
    initial: int = 40,
    burn_in: int = 10,
    phi_juvenile: Rate = (0.0, -0.05, 0.15),
    phi_adult: Rate = (1.735, -0.02, 0.2),
    fecundity: Rate = (1.386, -0.01, 0.1),
    seed: Seed = None,
) -> SimulatedPopulation:
    """Simulate a short-lived bird, female by female, as in Abadi et al. (2012). The defaults are theirs.

    Of the young, 90% are marked, and each adult is caught with chance 0.5. Of the broods, 90% are recorded.

    Parameters
    ----------
    n_years, burn_in : int
        The years of the study, and those before it.
    detection : float
        The chance that a female is counted.
    initial : int
    phi_juvenile, phi_adult, fecundity : tuple
        The intercept, the slope on the number of females, and the yearly standard deviation; on the logit or log scale.
    seed : int, optional

    Returns
    -------
    SimulatedPopulation
        Its ``data`` are the study, and its ``sizes`` the true number of females in each year.

    Examples
    --------
    >>> import ddml
    >>> len(ddml.simulate_population(n_years=15, detection=0.5, seed=1).sizes)
    15
    """
    sizes_valid = (
        all(isinstance(size, Integral) for size in (n_years, initial, burn_in))
        and min(n_years - 1, initial, burn_in + 1) > 0
    )
    if not sizes_valid or not isinstance(detection, Real) or not 0 < detection <= 1:
        raise ModelError("Give whole numbers for n_years (2 or more), initial and burn_in, and a chance for detection.")
    if np.shape(rates := np.array([phi_juvenile, phi_adult, fecundity], dtype=object)) != (3, 3):
        raise ModelError("Give each rate as (intercept, slope, standard deviation), such as (0.0, -0.05, 0.15).")
    rng, rates = np.random.default_rng(task_seeds(seed, 1)[0]), rates.astype(float)
    alive, total, rows, captures = np.arange(initial), initial, [], []
    for year in range(-burn_in, n_years):
        if not 0 < len(alive) < _MOST_ANIMALS:
            raise ModelError(
                f"The population {'grew without bound' if len(alive) else 'died out'}. Try other rates or another seed."
            )
        young_logit, adult_logit, log_brood = rates @ [1, len(alive), 0] + rates[:, 2] * rng.standard_normal(3)
        broods = rng.poisson(np.exp(log_brood), len(alive))
        born = np.arange(total, total := total + rng.binomial(broods.sum(), 0.5))
        if year >= 0:
            recorded = rng.random(len(alive)) < _RECORD_BROOD
            rows.append(
                (year + 1, rng.binomial(len(alive), detection), recorded.sum(), broods[recorded].sum(), len(alive))
            )
            captures.append((alive[rng.random(len(alive)) < _CAPTURE], born[rng.random(len(born)) < _MARK_YOUNG]))
        alive = np.append(
            alive[rng.random(len(alive)) < expit(adult_logit)], born[rng.random(len(born)) < expit(young_logit)]
        )
    caught, age = np.zeros((total, n_years), dtype=bool), np.ones(total, dtype=int)
    for year, (adults, young) in enumerate(captures):
        caught[adults, year], caught[young, year], age[young] = True, True, 0
    seen, annual = caught.any(axis=1), pd.DataFrame(rows, columns=["year", "count", "broods", "fledglings", "size"])
    frame = pd.DataFrame({"ch": history_texts(caught[seen]), "initial_age": age[seen]})
    histories = Histories(frame, [1] * (caught.shape[1] - 1))
    return SimulatedPopulation(PopulationData.from_histories(histories, annual), annual.set_index("year")["size"])
