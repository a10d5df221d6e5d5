"""The search for the spatial model's maximum, where each gradient is dear."""

import numpy as np

from ddml.arrays import Array
from ddml.core.problem import Problem, Starts
from ddml.errors import ModelError
from ddml.inference.curvature import Curvature
from ddml.inference.maximum import Maximum
from ddml.inference.quasi_newton import quasi_climb
from ddml.likelihoods.landscape import Kernel
from ddml.terms.spatial.detections import Detections
from ddml.terms.spatial.surface import Surface
from ddml.terms.spatial.survey import MaskedSurvey

# The coarse mask's spacing: over that of the real one, and over the standard deviation of an animal's use.
_COARSE, _LEAST_COARSE = 2.0, 1.2
_TOLERANCE, _CLEAR_GAIN = 1e-5, 100.0


def starts(term: Detections, problem: Problem[MaskedSurvey], caution: int | None, earlier: Starts) -> Starts:
    (survey, mask), span = problem.data, float(problem.layout.intervals.mean())
    # The share of the landscape from which an animal is within reach of a detector, and so might be seen.
    near, sites = Kernel(mask, survey.rough_kappa).weights, np.arange(len(survey.data.places))
    cover = (near @ np.isin(sites, survey.effort_site) / (near @ np.ones(len(sites)) + ~mask.valid))[mask.valid]
    per_animal = max(survey.count.sum() / survey.seen.sum() - 0.7, 0.3) * cover.sum() / (cover**2).sum()
    size = survey.seen.sum(axis=1).mean() / (1 - np.exp(-per_animal * cover)).mean()
    exposure = survey.effort.sum() / len(set(zip(survey.effort_year, survey.effort_site, strict=True)))
    psi = min(size / (term.pool or 1), 0.7)
    entry = 1 - (1 - min(0.4 * psi / (1 - psi), 0.5)) ** (1 / span) if term.pool else 0.4 * size / span
    rates: Starts = {
        "phi": 0.6 ** (1 / span),
        "entry": entry,
        "use": 1.0,
        "detection": per_animal / term.total_time / exposure,
    }
    known = survey.possible[survey.possible.sum(axis=1) == 1].sum(axis=0)[np.argsort(problem.layout.strata.code)] + 1
    rates |= {"centres": 1.0, "ratio": known / known[0]}
    return rates | {"psi": psi, "kappa": survey.rough_kappa, "sigma": survey.spreads[1], "N_first": size}


def maximise(
    spacing: float, problem: Problem[MaskedSurvey], point: Array, maxiter: int
) -> tuple[Problem[MaskedSurvey], Maximum]:
    """Most steps are taken on a coarse mask, whose Hessian then guides the few on the real one."""
    if not maxiter:
        fine = Surface(problem := _with_wide_kernel(spacing, problem, point))
        return problem, Maximum(point, fine(point)[0], fine.hessian(point), False, 0, point)
    survey, free, fine = problem.data.survey, np.arange(len(point)), Surface(problem)
    wide = max(_COARSE * spacing, _LEAST_COARSE * survey.spreads[0])
    coarse = Surface(problem.with_data(MaskedSurvey(survey, survey.mask(wide, survey.rough_kappa))))
    if not np.isfinite(height := coarse(point)[0]) and not np.isfinite(fine.height(point)):
        raise ModelError(
            "No starting values give every history a positive probability. Check that the fixed values and offsets "
            "allow these data."
        )
    rough = quasi_climb(coarse, point, coarse.hessian(point), free, 0.05, maxiter)
    # A start that was given may be better than the coarse mask's maximum.
    if rough.value > height + _CLEAR_GAIN or fine.height(point) < fine(rough.point)[0]:
        point = rough.point
    hessian, steps, converged = coarse.hessian(point), rough.iterations, False
    for _ in range(3):
        end = quasi_climb(fine, point, hessian, free, _TOLERANCE, maxiter)
        point, steps = end.point, steps + end.iterations
        if (problem := _with_wide_kernel(spacing, problem, point)) is not fine.problem:
            fine = Surface(problem)
        else:
            hessian, gradient = fine.hessian(point), fine(point)[1]
            # BFGS judges by its own curvature, so the real one has the last word.
            if converged := end.converged and np.sum((gradient @ Curvature.of(hessian, 0).root) ** 2) < 1e-3:
                break
    return problem, Maximum(point, end.value, hessian, converged, steps, point)


def _with_wide_kernel(spacing: float, problem: Problem[MaskedSurvey], point: Array) -> Problem[MaskedSurvey]:
    """Animals may range so much further than their captures suggested that a sparse kernel must be made again."""
    (survey, mask), kappa = problem.data, problem.design.reals(point[None])["kappa"].min()
    if isinstance(mask.excess, np.ndarray) or kappa * mask.excess.max() > 9:
        return problem
    return problem.with_data(MaskedSurvey(survey, survey.mask(spacing, kappa)))
