"""Rates that depend on the population index, which is in turn the product of earlier growth."""

from collections.abc import Callable
from typing import NamedTuple

import autograd.numpy as anp
import numpy as np

from ddml.arrays import Array
from ddml.core.parts import accumulate, transformed
from ddml.core.problem import Problem
from ddml.design.design import Reals
from ddml.design.formula import LAGGED, LINEAR, SQUARED
from ddml.likelihoods.pradel import spared_share
from ddml.likelihoods.terms import run_backward, run_forward
from ddml.likelihoods.traced import differentiated, pulled, running_product
from ddml.terms.captures.data import Captures
from ddml.terms.density.lines import Line, lagged, lines_of, pull_line
from ddml.terms.hidden.classes import class_mean

FIRST = "lam_first"
_FLOOR = 0.05


class Path(NamedTuple):
    """One pass forward, with what the pass back needs."""

    reals: Reals
    rows: dict[str, Array]
    lines: dict[str, Line]
    now: Array
    before: Array
    phi_predictor: Array
    recruits: Array  # the exponential of the growth formula, which is f in that form
    floor_slope: Array


class Feedback:
    """The rates of the density-dependent Pradel model. `driver` is "lam" or "f".

    Besides the parameters, its reals hold `log_index`, and `latent_lam`, which is growth before the floor.
    """

    def __init__(self, problem: Problem[Captures], driver: str, form: str) -> None:
        self.design, self.blocks, intervals = problem.design, problem.design.blocks, problem.layout.intervals
        self.driver, self.is_linear, self._intervals = driver, form == "linear", intervals
        self._of_capture = [part for name, part in problem.transforms.items() if name in ("classes", "capture")]
        self.threshold = _FLOOR / max(1.0, float(intervals.mean()))
        self._fixed_phi = self.blocks["phi"].fixed_cells()
        self._free_phi = np.isnan(self._fixed_phi)
        self._has_losses = bool(np.any(self.blocks["eta"].fixed_cells() != 1))
        self._later = (np.arange(len(intervals)) > 0)[:, None]

    def reals(self, coordinates: Array) -> Reals:
        return self._forward(coordinates).reals

    def lines(self, coordinates: Array) -> dict[str, Line]:
        return lines_of(self.design, ("phi", self.driver), coordinates)

    def density(self, log_index: Array) -> Array:
        return np.exp(log_index) - 1 if self.is_linear else log_index

    def survival(self, predictor: Array, times: int | slice) -> Array:
        return np.where(self._free_phi[times], self.blocks["phi"].link.values(predictor), self._fixed_phi[times])

    def log_growth(self, lines: dict[str, Line], times: int | slice, now: Array, before: Array) -> Array:
        """Growth after the first interval, before the floor."""
        predictor = lines[self.driver].at(times, now, before)
        if self.driver == "lam":
            return predictor
        return np.log(np.exp(predictor) + self.survival(lines["phi"].at(times, now, before), times))

    def floored(self, lam: Array, phi: Array, times: int | slice) -> tuple[Array, Array]:
        """Growth kept above survival, and its derivative in the latent growth.

        Below the threshold c, recruitment x becomes c / (1 + y + y^2 + y^3) with y = 1 - x / c. That is
        positive, and equals x to the third order at c, so Laplace's approximation stays smooth.
        """
        short = (lam - phi).real < self.threshold
        if self.driver == "f":
            short &= ~self._later[times]
        if not short.any():
            return lam, np.ones(1)
        y = np.where(short, 1 - (lam - phi) / self.threshold, 0.0)
        series = 1 + y * (1 + y * (1 + y))
        return np.where(short, phi + self.threshold / series, lam), (1 + y * (2 + 3 * y)) / series**2

    def evaluate(self, kernel: Callable[[Reals], tuple[Array, Reals]], coordinates: Array) -> tuple[Array, Array]:
        path = self._forward(coordinates)
        values, gradients = kernel(path.reals)
        d_predictors, d_steps = self._backward(path, gradients)
        if self._has_losses:
            plain = {name: path.reals[name] for name in path.rows}
            accumulate(gradients, differentiated(lambda traced: pulled(self._log_spared(traced), d_steps), plain)[1])
        parts = [
            pull_line(self.design, name, coordinates, d_predictors[name], path.now, path.before)
            if name in d_predictors
            else block.pull_back(self.design.coordinates_of(name, coordinates), path.rows[name], gradients[name])
            for name, block in self.blocks.items()
        ]
        return self.design.gathered(coordinates, values, parts)

    def _log_spared(self, reals: Reals) -> Array:
        """The log of the share that is not lost at each occasion, of all hidden classes together."""
        values = transformed(self._of_capture, reals)
        spared = spared_share(values["capture"], values["eta"])
        if "shares" not in values:
            return anp.log(spared)
        left = anp.log(class_mean(running_product(spared), values))
        return left[:, 1:] - left[:, :-1]

    def _forward(self, coordinates: Array, *, with_floor: bool = False) -> Path:
        """The floor seldom binds, so the recursion is tried without it first."""
        rows = {name: self.design.rows(name, coordinates) for name in self.blocks if name not in ("phi", self.driver)}
        plain = {name: values[:, self.blocks[name].index] for name, values in rows.items()}
        first, lines, intervals, every = plain[FIRST], self.lines(coordinates), self._intervals, slice(None)
        log_index = np.zeros((len(first), len(intervals) + 1, first.shape[2]), first.dtype)
        if self._has_losses:
            log_index[:, 1:] = self._log_spared(plain)
        log_index[:, 0] = -log_index[:, 1] - intervals[0] * np.log(first[:, 0])
        log_index[:, 1] = 0.0
        self._run_index(log_index, lines, with_floor)
        now = self.density(log_index[:, :-1])
        before = lagged(now)
        phi_predictor = lines["phi"].at(every, now, before)
        with np.errstate(over="ignore"):
            phi, recruits = self.survival(phi_predictor, every), np.exp(lines[self.driver].at(every, now, before))
        latent = np.where(self._later, recruits + phi if self.driver == "f" else recruits, first)
        lam, floor_slope = self.floored(latent, phi, every)
        if lam is not latent and not with_floor:
            return self._forward(coordinates, with_floor=True)
        reals = plain | {"phi": phi, "lam": lam, "log_index": log_index, "latent_lam": latent}
        return Path(reals, rows, lines, now, before, phi_predictor, recruits, floor_slope)

    def _run_index(self, log_index: Array, lines: dict[str, Line], with_floor: bool) -> None:
        """Add growth to the log index, whose later times come in with their losses alone."""
        intervals, growth = self._intervals, lines[self.driver]
        if self.driver == "lam" and not (self.is_linear or with_floor) and list(growth.slopes) == [LINEAR]:
            # The Gompertz model is a linear recurrence, which takes a fraction of the operations.
            spans = intervals[1:, None]
            steps = log_index[:, 2:] + spans * growth.base[:, 1:]
            log_index[:, 1:] = run_forward(0.0, 1 + spans * growth.slopes[LINEAR][:, 1:], steps)
            return
        now = self.density(log_index[:, 0])
        for t in range(1, len(intervals)):
            now, before = self.density(log_index[:, t]), now
            step = self.log_growth(lines, t, now, before)
            if with_floor:
                step = np.log(self.floored(np.exp(step), self.survival(lines["phi"].at(t, now, before), t), t)[0])
            log_index[:, t + 1] += log_index[:, t] + intervals[t] * step

    def _backward(self, path: Path, gradients: Reals) -> tuple[Reals, Array]:
        """The gradients in both predictors and in each step of the log index. That in FIRST joins `gradients`.

        A predictor at t acts directly, and through the index at t + 1.
        """
        phi, lam, latent = (path.reals[name] for name in ("phi", "lam", "latent_lam"))
        phi_slope = self._free_phi * self.blocks["phi"].link.slope(path.phi_predictor, phi)
        # How growth changes with each predictor.
        reaches = {self.driver: self._later * path.floor_slope * path.recruits}
        if self.driver == "f":
            reaches["phi"] = (1 - path.floor_slope * ~self._later) * phi_slope
        elif lam is not latent:
            reaches["phi"] = (1 - path.floor_slope) * phi_slope
        direct = {name: gradients["lam"] * reach for name, reach in reaches.items()}
        direct["phi"] = direct.get("phi", 0.0) + gradients["phi"] * phi_slope
        step_slope = self._later * self._intervals[:, None] / lam
        onward = {name: step_slope * reach for name, reach in reaches.items()}

        # The gradient in log_index[t] is immediate + by_next * that at t + 1, and likewise for a lag from t + 1.
        immediate, by_next, delayed, delayed_by_next = np.zeros((4, *phi.shape), dtype=phi.dtype)
        for name, line in path.lines.items():
            for term, slope in line.slopes.items():
                reach = 2 * path.now * slope if term == SQUARED else slope
                constant, factor = (delayed, delayed_by_next) if term == LAGGED else (immediate, by_next)
                constant += direct[name] * reach
                if name in onward:
                    factor += onward[name] * reach
        stretch = path.now + 1 if self.is_linear else 1.0
        by_next = by_next * stretch + self._later
        if not any(LAGGED in line.slopes for line in path.lines.values()):
            d_index = run_backward(0.0, by_next, immediate * stretch)
        else:
            immediate[:, :-1] += delayed[:, 1:]
            immediate[:, 0] += delayed[:, 0]
            immediate, by_second = immediate * stretch, np.roll(delayed_by_next, -1, axis=1) * stretch
            d_index = np.zeros((len(phi), phi.shape[1] + 2, phi.shape[2]), dtype=phi.dtype)
            for t in reversed(range(phi.shape[1])):
                d_index[:, t] = (
                    immediate[:, t] + by_next[:, t] * d_index[:, t + 1] + by_second[:, t] * d_index[:, t + 2]
                )

        d_steps = d_index[:, 1 : phi.shape[1] + 1]
        for name, slope in onward.items():
            direct[name] = direct[name] + slope * d_steps
        d_steps[:, 0] = -d_index[:, 0]
        through_index = d_steps[:, :1] * self._intervals[0] / latent[:, :1]
        gradients[FIRST] = (gradients["lam"] * path.floor_slope)[:, :1] + through_index
        return direct, d_steps


def feedback_of(problem: Problem[Captures]) -> Feedback:
    assert isinstance(problem.rates, Feedback)
    return problem.rates
