"""Multistate data: intervals of `Multistate` and `Origins`, and the level and power of the tests of fit."""

from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

import ddml
from benchmarks.coverage.judging import Rejects, Study, covers

NAMES, DEAD = np.array(list("ABC")), -1
SURVIVAL, CAPTURE, BIRTHS = np.array([0.75, 0.6, 0.7]), np.array([0.6, 0.4, 0.5]), np.array([0.25, 0.4, 0.3])
MOVES = {2: np.array([[0.8, 0.2], [0.3, 0.7]]), 3: np.array([[0.7, 0.2, 0.1], [0.15, 0.7, 0.15], [0.1, 0.2, 0.7]])}


class Population(NamedTuple):
    data: ddml.Histories
    states: np.ndarray  # by (animal, time)

    def sizes(self):
        """By (time, state)."""
        return np.array([(self.states == state).sum(axis=0) for state in range(self.states.max() + 1)]).T


def population(rng, n_states, size, n_times, places=1, memory=0.0, transients=0.0, response=0.0):
    """Births in each state are Poisson about its realised size. With the chance `memory`, a move is back."""
    states, moves = np.repeat(np.arange(n_states), size)[:, None], MOVES[n_states].cumsum(axis=1)
    for t in range(1, n_times):
        now = states[:, -1]
        moved = (rng.random((len(now), 1)) > moves[now, :-1]).sum(axis=1)
        earlier = states[:, max(t - 2, 0)]
        moved = np.where((earlier != DEAD) & (rng.random(len(now)) < memory), earlier, moved)
        is_passing = ((earlier == DEAD) | (t == 1)) & (rng.random(len(now)) < transients)
        moved = np.where((now != DEAD) & ~is_passing & (rng.random(len(now)) < SURVIVAL[now]), moved, DEAD)
        present = np.bincount(now[now != DEAD], minlength=n_states)
        born = np.repeat(np.arange(n_states), rng.poisson(present * (BIRTHS[:n_states] + transients / 2)))
        states = np.block([[states, moved[:, None]], [np.full((len(born), t), DEAD), born[:, None]]])
    visited = states.repeat(places, axis=1)
    caught = np.zeros(visited.shape, dtype=bool)
    for t, now in enumerate(visited.T):
        caught[:, t] = (now != DEAD) & (rng.random(len(now)) < CAPTURE[now] + response * caught[:, t - 1])
    texts = np.where(caught, NAMES[visited], "0")[caught.any(axis=1)]
    counts = pd.Series(["".join(row) for row in texts], name="ch").value_counts().rename("freq").reset_index()
    return Population(ddml.Histories(counts, (([0] * (places - 1) + [1]) * n_times)[:-1]), states)


def multistate(n_states, size, n_times, rng):
    study, moves = population(rng, n_states, size, n_times), MOVES[n_states]
    fit = ddml.Multistate(study.data, phi="~state", p="~state").fit()
    truths = {
        "phi": SURVIVAL[:n_states],
        "p": CAPTURE[:n_states],
        "psi": moves[~np.eye(n_states, dtype=bool)],
        "remainder": moves.diagonal(),
        "N": study.sizes()[1:].ravel(),
    }
    return {name: covers(fit.estimates(name), truth) for name, truth in truths.items()}


def origins(size, n_times, rng):
    """The rates are by time, since they follow the sizes. Each is judged against its expectation, given those."""
    study = population(rng, 2, size, n_times)
    formulas = {"gamma": "~state * time", "origin": "~ -1 + state:from_state:time"}
    fit, sizes = ddml.Origins(study.data, **formulas).fit(), study.sizes()
    # By (interval, state, origin), with the outside last.
    flows = (sizes[:-1, :, None] * SURVIVAL[:2, None] * MOVES[2]).swapaxes(1, 2)
    flows = np.concatenate([flows, (sizes[:-1] * BIRTHS[:2])[..., None]], axis=2)
    shares = flows / flows.sum(axis=2, keepdims=True)
    gamma = 1 - shares[..., 2]
    truths = {"gamma": gamma, "origin": shares[:, [0, 1], [1, 0]] / gamma, "p": CAPTURE[:2], "share": shares}
    truths |= {"N": sizes, "lam": sizes[1:] / sizes[:-1]}
    return {name: covers(fit.estimates(name), truth.ravel()) for name, truth in truths.items()}


def fit_tests(n_states, size, rng, aimed_at=None, **flaws):
    tests = ddml.goodness_of_fit(population(rng, n_states, size, 7, **flaws).data)
    pvalues = tests.table["pvalue"].to_dict() | {"total": tests.pvalue}
    if aimed_at:
        return {f"{test} power": Rejects(pvalues[test] < 0.05) for test in (aimed_at, "total")}
    return {test: Rejects(pvalue < 0.05) for test, pvalue in pvalues.items()}


def power(scenario, aimed_at, **flaws):
    return Study("goodness_of_fit", scenario, partial(fit_tests, 2, 300, aimed_at=aimed_at, **flaws), n_sets=100)


STUDIES = [
    Study("Multistate", "3 sites of 200 animals, 6 occasions", partial(multistate, 3, 200, 6)),
    Study("Multistate", "2 sites of 60 animals, 6 occasions", partial(multistate, 2, 60, 6)),
    Study("Origins", "2 sites of 400 animals, 5 occasions", partial(origins, 400, 5)),
    Study("goodness_of_fit", "3 sites of 1,000 animals, 7 occasions", partial(fit_tests, 3, 1000)),
    Study("goodness_of_fit", "3 sites of 150 animals, 7 occasions", partial(fit_tests, 3, 150)),
    power("2 sites of 300 animals, of which 30% go back", "WBWA", memory=0.3),
    power("2 sites of 300 animals, 30% transients", "3G.SR", transients=0.3),
    power("2 sites of 300 animals, p 0.2 higher after a capture", "M.ITEC", response=0.2),
]
