"""What a first analysis found, in words that match its p-value."""

from collections.abc import Sequence

from ddml.errors import listing
from ddml.report.regulation import Finding

_SHORT = 10
_CAUSE = "Transients or unequal catchability bias these estimates, and can mimic density dependence"


def conclusion(finding: Finding | None, refusal: str | None, n_occasions: int, failed: Sequence[str]) -> str:
    """`failed` names the tests of fit that reject."""
    short = f"A series of {n_occasions} occasions is too short to say much about density." * (n_occasions < _SHORT)
    if finding is None:
        verdict = f"Density dependence could not be tested, so these data say nothing for it or against it. {refusal}"
    else:
        verdict = _verdict(finding, n_occasions)
    failure = "The data fail the tests of fit" if "total" in failed else f"The data fail test {listing(failed)} of fit"
    if finding is not None and finding.flaws:
        allowed = f"he density model allows for {' and '.join(', '.join(finding.flaws).rsplit(', ', 1))}."
        fit = f"{failure}, so t{allowed}" if failed else f"T{allowed}"
    else:
        fit = f"{failure}. {_CAUSE}." * bool(failed)
    if finding is not None and finding.misfits:
        fit += " The density model fails its own test of fit, so treat this result with care."
    return " ".join(part.strip() for part in (short, verdict, fit) if part)


def _verdict(finding: Finding, n_occasions: int) -> str:
    pvalue, rate = finding.test.pvalue, "growth" if finding.test.parameter == "lam" else "recruitment"
    lower = f"{rate.capitalize()} was lower when abundance was high"
    if pvalue <= 0.05 and n_occasions < _SHORT:
        return (
            f"{lower} (p = {pvalue:.3f}), but one or two years can decide that, as when effort or the study area grew "
            "at the start."
        )
    if pvalue <= 0.05:
        return (
            f"{lower}, by more than chance explains (p = {pvalue:.3f}). That is evidence that the population is "
            "regulated; it does not show by what, and it assumes that the model fits."
        )
    if pvalue <= 0.1:
        return (
            f"{lower}, but chance could explain that (p = {pvalue:.3f}). These data hint at regulation, and neither "
            "show it nor rule it out."
        )
    return (
        f"These data do not show that density regulates {rate} (p = {pvalue:.2f}). Nor do they show that it does "
        f"not: over {n_occasions} occasions the test can miss even strong regulation."
    )
