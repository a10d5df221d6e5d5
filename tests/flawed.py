"""Studies with the ordinary flaws of real ones, simulated animal by animal with none of ddml's own code."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import expit, logit

import ddml


class Flaws(NamedTuple):
    """The defaults are the clean study. Deviations are yearly, on the logit or log scale."""

    n_occasions: int = 15
    initial: int = 300
    phi: float = 0.6
    p: float = 0.5
    growth: float = 1.0
    slope: float = 0.0  # of log growth, on the log of size over that at the second occasion
    sd_growth: float = 0.1
    sd_phi: float = 0.1
    sd_p: float = 0.3
    autocorrelation: float = 0.0  # of growth's noise
    transients: float = 0.0  # their share of each year's newcomers
    sd_transients: float = 0.0
    confirmed: float = 0.0  # the chance that a resident is known as one from its first capture
    sd_animals: float = 0.0  # lifelong, in capture
    trap: float = 0.0
    effort: float = 0.0  # the yearly change in capture
    away: float = 0.0
    stay_away: float = 0.0


FLAWED = {
    "clean": Flaws(),
    "transients": Flaws(transients=0.35),
    "pulses of transients": Flaws(transients=0.35, sd_transients=0.8),
    "unequal capture": Flaws(sd_animals=1.2),
    "trap-happy": Flaws(trap=1.2),
    "trap-shy": Flaws(trap=-1.2),
    "rising effort": Flaws(effort=0.15),
    "absences": Flaws(away=0.3, stay_away=0.65),
    "long-lived": Flaws(phi=0.88, sd_growth=0.04),
    "alternating years": Flaws(autocorrelation=-0.4),
    "runs of years": Flaws(autocorrelation=0.5),
}


def year_effects(rng, flaws):
    """Standard normal values for growth, survival and capture."""
    effects, rho = rng.standard_normal((3, flaws.n_occasions)), flaws.autocorrelation
    for t in range(1, flaws.n_occasions):
        effects[0, t] = rho * effects[0, t - 1] + np.sqrt(1 - rho**2) * effects[0, t]
    return effects


def flawed_captures(rng, flaws, effects=None, worked=None):
    """A row of captures for each animal that was caught, whether it was confirmed, and the numbers of residents."""
    n_times, effects = flaws.n_occasions, year_effects(rng, flaws) if effects is None else effects
    alive, ease = np.arange(flaws.initial), rng.standard_normal(flaws.initial)
    away, just_caught = rng.random(len(alive)) < flaws.away, np.zeros(len(alive), dtype=bool)
    seen, n_passing, sizes, born, total = [], [], [], flaws.initial * (flaws.growth - flaws.phi), flaws.initial
    for t in range(n_times):
        sizes.append(len(alive))
        odds = logit(flaws.p) + flaws.sd_p * effects[2, t] + flaws.effort * (t - (n_times - 1) / 2)
        odds = odds if worked is None or worked[t] else -np.inf
        just_caught = ~away & (
            rng.random(len(alive)) < expit(odds + flaws.sd_animals * ease + flaws.trap * just_caught)
        )
        seen.append(alive[just_caught])
        pulse = np.exp(flaws.sd_transients * rng.standard_normal())
        passing = rng.poisson(born * flaws.transients / (1 - flaws.transients) * pulse)
        n_passing.append(np.sum(rng.random(passing) < expit(odds + flaws.sd_animals * rng.standard_normal(passing))))
        phi = expit(logit(flaws.phi) + flaws.sd_phi * effects[1, t])
        crowding = max(sizes[t], 1) / max(sizes[1], 1) if t else 1.0
        lam = flaws.growth * crowding**flaws.slope * np.exp(flaws.sd_growth * effects[0, t])
        stays, born = rng.random(len(alive)) < phi, rng.poisson(len(alive) * max(lam - phi, 0))
        leave = flaws.away * (1 - flaws.stay_away) / (1 - flaws.away)
        away = rng.random(len(alive)) < np.where(away, flaws.stay_away, leave)
        alive, total = np.append(alive[stays], np.arange(total, total + born)), total + born
        ease, away = (
            np.append(ease[stays], rng.standard_normal(born)),
            np.append(away[stays], rng.random(born) < flaws.away),
        )
        just_caught = np.append(just_caught[stays], np.zeros(born, dtype=bool))
    caught = np.zeros((total, n_times), dtype=bool)
    for t, animals in enumerate(seen):
        caught[animals, t] = True
    caught = caught[caught.any(axis=1)]
    confirmed = np.append(rng.random(len(caught)) < flaws.confirmed, np.zeros(sum(n_passing), dtype=bool))
    return np.vstack([caught, np.eye(n_times, dtype=bool).repeat(n_passing, axis=0)]), confirmed, np.array(sizes)


def as_frame(caught, confirmed, worked=True):
    symbols = np.where(caught, "1", np.where(worked, "0", ".")).astype("U1")
    frame = pd.DataFrame({"ch": symbols.view(f"U{caught.shape[1]}").ravel(), "confirmed": confirmed * 1})
    return frame.value_counts().rename("freq").reset_index()


def flawed_study(rng, flaws):
    return ddml.Histories(as_frame(*flawed_captures(rng, flaws)[:2]))


def scheme_study(rng, flaws, n_sites=10, shared=0.0, missed=0.0):
    """Sites whose year effects have the correlation `shared`. Each site-year is `missed` with that chance."""
    common, frames = year_effects(rng, flaws), []
    for site in range(n_sites):
        effects = np.sqrt(shared) * common + np.sqrt(1 - shared) * year_effects(rng, flaws)
        worked = rng.random(flaws.n_occasions) >= missed
        frames.append(as_frame(*flawed_captures(rng, flaws, effects, worked)[:2], worked).assign(site=f"s{site + 1}"))
    return ddml.Histories(pd.concat(frames, ignore_index=True))
