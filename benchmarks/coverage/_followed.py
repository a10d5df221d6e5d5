"""An open population in which each animal is followed, for the studies of robust designs and of Jolly-Seber models."""

from typing import NamedTuple

import numpy as np
import pandas as pd

import ddml
from benchmarks.coverage.judging import covers


class Followed(NamedTuple):
    """`present` is by (animal, period), `caught` by (animal, period, occasion), and `lost` by animal."""

    present: np.ndarray
    caught: np.ndarray
    lost: np.ndarray

    def histories(self, chosen=True):
        marks, (_, n_periods, places) = self.caught.reshape(len(self.caught), -1), self.caught.shape
        rows = marks.any(axis=1) & chosen
        frame = pd.DataFrame(marks[rows] * 1).assign(freq=np.where(self.lost[rows], -1, 1))
        return ddml.Histories.from_matrix(frame, intervals=(([0] * (places - 1) + [1]) * n_periods)[:-1])

    def realised(self, chosen=True):
        """What happened to these very animals. With temporary emigration, only N and lam have a meaning."""
        sizes, seen = self.present.sum(axis=0), self.caught.any(axis=2) & np.reshape(chosen, (-1, 1))
        left = sizes[:-1] - (self.lost[:, None] & self.present[:, :-1] & ~self.present[:, 1:]).sum(axis=0)
        born = (self.present[:, 1:] & ~self.present[:, :-1]).sum(axis=0)
        marked = (self.present & (np.cumsum(seen, axis=1) > seen)).sum(axis=0)
        rates = {"lam": sizes[1:] / left, "gamma": 1 - born / sizes[1:], "f": born / left}
        return {"N": sizes, "M": marked, "B": born} | rates


def follow(rng, n_periods, initial, phi, f, p, places=1, loss=0.0, leave=0.0, stay_away=0.0):
    """Births are Poisson about `f` times the animals that are left, or about `f(t, those animals)` times them.

    `p` may list the chances of equally common classes that last for life. `phi` and `loss` may differ by period.
    """
    phi, loss = np.broadcast_to(phi, n_periods), np.broadcast_to(loss, n_periods)
    alive, lost, away = np.ones(initial, dtype=bool), np.zeros(initial, dtype=bool), rng.random(initial) < leave
    chances, present, caught = rng.choice(np.atleast_1d(p), initial), [], []
    for t in range(n_periods):
        present.append(alive & ~away)
        caught.append(present[t][:, None] & (rng.random((len(alive), places)) < chances[:, None]))
        removed = caught[t].any(axis=1) & (rng.random(len(alive)) < loss[t])
        caught[t] &= ~removed[:, None] | (np.cumsum(caught[t], axis=1) == 1)
        alive &= ~removed
        born = rng.poisson(alive.sum() * (f(t, alive.sum()) if callable(f) else f)) * (t < n_periods - 1)
        lost = np.append(lost | removed, np.zeros(born, dtype=bool))
        away = rng.random(len(lost)) < np.append(np.where(away, stay_away, leave), np.full(born, leave))
        alive = np.append(alive & (rng.random(len(alive)) < phi[t]), np.ones(born, dtype=bool))
        chances = np.append(chances, rng.choice(np.atleast_1d(p), born))

    def stacked(parts):
        return np.stack(
            [np.concatenate([part, np.zeros((len(lost) - len(part), *part.shape[1:]), bool)]) for part in parts], 1
        )

    return Followed(stacked(present), stacked(caught), lost)


def judged(fit, truths, names=None, **options):
    return {name: covers(fit.estimates(name, **options), truths[name]) for name in names or truths}
