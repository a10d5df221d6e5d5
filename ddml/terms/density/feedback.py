"""Rates that depend on the population index, which is in turn the product of earlier growth."""

from collections.abc import Callable
from typing import NamedTuple

import autograd.numpy as anp
import numpy as np

from ddml.arrays import Array
from ddml.core.parts import accumulate, transformed
from ddml.core.problem import Problem
from ddml.design.design import Reals
from ddml.design.formula import CHANGE, LAGGED, LINEAR
from ddml.likelihoods.pradel import spared_share
from ddml.likelihoods.terms import run_backward, run_forward
from ddml.likelihoods.traced import differentiated, pulled, running_product
from ddml.terms.captures.data import Captures
from ddml.terms.density.lines import Line, lagged, lines_of, pull_line, term_slopes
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


class _Rates(NamedTuple):
    now: Array
    before: Array
    phi_predictor: Array
    phi: Array
    recruits: Array
    latent: Array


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
        self._has_fixed_phi = not self._free_phi.all()
        self._has_losses = bool(np.any(self.blocks["eta"].fixed_cells() != 1))
        self._has_lag = any(block.predictor.slope_spans.keys() & {LAGGED, CHANGE} for block in self.blocks.values())
        self._later = (np.arange(len(intervals)) > 0)[:, None]

    def reals(self, coordinates: Array) -> Reals:
        return self._forward(coordinates).reals

    def lines(self, coordinates: Array) -> dict[str, Line]:
        return lines_of(self.design, ("phi", self.driver), coordinates)

    def density(self, log_index: Array) -> Array:
        return np.exp(log_index) - 1 if self.is_linear else log_index

    def survival(self, predictor: Array, times: int | slice) -> Array:
        values = self.blocks["phi"].link.values(predictor)
        return np.where(self._free_phi[times], values, self._fixed_phi[times]) if self._has_fixed_phi else values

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
        if not (short := self._is_short(lam, phi, times)).any():
            return lam, np.ones(1)
        y, floored, slope = self._shortfall(lam[short], phi[short]), lam.copy(order="K"), np.ones_like(lam)
        series = _series(y)
        floored[short], slope[short] = phi[short] + self.threshold / series, (1 + y * (2 + 3 * y)) / series**2
        return floored, slope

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

    def _forward(self, coordinates: Array) -> Path:
        rows = {name: self.design.rows(name, coordinates) for name in self.blocks if name not in ("phi", self.driver)}
        plain = {name: self.blocks[name].cells(values) for name, values in rows.items()}
        first, lines, intervals = plain[FIRST], self.lines(coordinates), self._intervals
        log_index = np.zeros((len(intervals) + 1, first.shape[2], len(first)), first.dtype).transpose(2, 0, 1)
        if self._has_losses:
            log_index[:, 1:] = self._log_spared(plain)
        log_index[:, 0] = -log_index[:, 1] - intervals[0] * np.log(first[:, 0])
        log_index[:, 1] = 0.0
        # The floor seldom binds, so the recursion is tried without it, and run again for the members that need it.
        without_growth = log_index.copy(order="K")
        self._run_index(log_index, lines, with_floor=False)
        rates = self._rates(log_index, lines, first)
        if len(short := np.flatnonzero(self._is_short(rates.latent, rates.phi, slice(None)).any(axis=(1, 2)))):
            again, of_short = without_growth[short], {name: line.of_members(short) for name, line in lines.items()}
            self._run_index(again, of_short, with_floor=True)
            log_index[short] = again
            for values, redone in zip(rates, self._rates(again, of_short, first[short]), strict=True):
                values[short] = redone
        lam, floor_slope = (
            self.floored(rates.latent, rates.phi, slice(None)) if len(short) else (rates.latent, np.ones(1))
        )
        reals = plain | {"phi": rates.phi, "lam": lam, "log_index": log_index, "latent_lam": rates.latent}
        return Path(reals, rows, lines, rates.now, rates.before, rates.phi_predictor, rates.recruits, floor_slope)

    def _rates(self, log_index: Array, lines: dict[str, Line], first: Array) -> _Rates:
        now, every = self.density(log_index[:, :-1]), slice(None)
        before = lagged(now) if self._has_lag else now
        phi_predictor = lines["phi"].at(every, now, before)
        with np.errstate(over="ignore"):
            phi, recruits = self.survival(phi_predictor, every), np.exp(lines[self.driver].at(every, now, before))
        latent = recruits + phi if self.driver == "f" else recruits.copy(order="K")
        latent[:, :1] = first
        return _Rates(now, before, phi_predictor, phi, recruits, latent)

    def _shortfall(self, lam: Array, phi: Array) -> Array:
        return 1 - (lam - phi) / self.threshold

    def _is_short(self, lam: Array, phi: Array, times: int | slice) -> Array:
        short = (lam - phi).real < self.threshold
        return short & ~self._later[times] if self.driver == "f" else short

    def _run_index(self, log_index: Array, lines: dict[str, Line], *, with_floor: bool) -> None:
        """Add growth to the log index, whose later times come in with their losses alone."""
        intervals, growth = self._intervals, lines[self.driver]
        if self.driver == "lam" and not (self.is_linear or with_floor) and list(growth.slopes) == [LINEAR]:
            # The Gompertz model is a linear recurrence, which takes a fraction of the operations.
            spans = intervals[1:, None]
            steps = log_index[:, 2:] + spans * growth.base[:, 1:]
            log_index[:, 1:] = run_forward(0.0, 1 + spans * growth.slopes[LINEAR][:, 1:], steps)
            return
        now = self.density(log_index[:, 0])
        steady = self.survival(lines["phi"].base, slice(None)) if with_floor and not lines["phi"].slopes else None
        for t in range(1, len(intervals)):
            now, before = self.density(log_index[:, t]), now
            step = self.log_growth(lines, t, now, before)
            if with_floor:
                phi = self.survival(lines["phi"].at(t, now, before), t) if steady is None else steady[:, t]
                if (short := self._is_short(lam := np.exp(step), phi, t)).any():
                    step = np.where(
                        short, np.log(phi + self.threshold / _series(short * self._shortfall(lam, phi))), step
                    )
            log_index[:, t + 1] += log_index[:, t] + intervals[t] * step

    def _backward(self, path: Path, gradients: Reals) -> tuple[Reals, Array]:
        """The gradients in both predictors and in each step of the log index. That in FIRST joins `gradients`.

        A predictor at t acts directly, and through the index at t + 1.
        """
        phi, lam, latent = (path.reals[name] for name in ("phi", "lam", "latent_lam"))
        phi_slope = self.blocks["phi"].link.slope(path.phi_predictor, phi)
        phi_slope = self._free_phi * phi_slope if self._has_fixed_phi else phi_slope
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
        immediate, by_next, delayed, delayed_by_next = (np.zeros_like(phi) for _ in range(4))
        for name, line in path.lines.items():
            for term, slope in line.slopes.items():
                for lag, reach in term_slopes(term, slope, path.now):
                    constant, factor = (delayed, delayed_by_next) if lag else (immediate, by_next)
                    constant += direct[name] * reach
                    if name in onward:
                        factor += onward[name] * reach
        stretch = path.now + 1 if self.is_linear else 1.0
        by_next = by_next * stretch + self._later
        if not self._has_lag:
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


def _series(y: Array) -> Array:
    return 1 + y * (1 + y * (1 + y))


def feedback_of(problem: Problem[Captures]) -> Feedback:
    assert isinstance(problem.rates, Feedback)
    return problem.rates


def yearly_sds(problem: Problem[Captures]) -> list[int]:
    """The coordinates of the standard deviations with which growth varies from year to year."""
    design, driver = problem.design, feedback_of(problem).driver
    terms = [term.split(":") for term in design.blocks[driver].predictor.random_terms]
    return [sd for sd, names in zip(design.sds_of(driver), terms, strict=True) if "time" in names]
