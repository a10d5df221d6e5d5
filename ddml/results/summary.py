"""Summaries in statsmodels' form, which prints as text, HTML, LaTeX or CSV."""

import textwrap
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.iolib.summary import Summary
from statsmodels.iolib.table import SimpleTable

from ddml.core.fit import Fit
from ddml.core.levels import takes_deviations_as_known
from ddml.errors import listing
from ddml.escaping import for_html, printable_lines
from ddml.inference.estimates import BOUNDARY
from ddml.results.tables import status_notes
from ddml.tables import EscapedSummary, EscapedTable

WIDTH = 88
_ZERO_AS_KNOWN = "The intervals of its single years or other levels take that 0 as known, and so are too narrow."


def html_report(frames: Sequence[pd.DataFrame], notes: Sequence[str] = ()) -> str:
    tables = [printable_lines(frame.to_html(float_format=number, na_rep="-", border=0)) for frame in frames]
    return "\n".join([*tables, *(f"<p>{for_html(note)}</p>" for note in notes)])


def number(value: float) -> str:
    """A number that keeps three leading digits at any size."""
    return rounded(value, 4) if not 0 < abs(value) < 0.01 else f"{value:#.3g}"


def rounded(value: float, decimals: int = 3) -> str:
    """A fixed number of decimals, and a dash for no value."""
    if np.isnan(value):
        return "-"
    return f"{value:.{decimals}f}" if abs(value) < 1e9 else f"{value:.3g}"


def build_summary(title: str, facts: Mapping[str, Any], tables: Sequence[SimpleTable], notes: Sequence[str]) -> Summary:
    """`facts` are set two to a line."""
    cells = [text for name, value in facts.items() for text in (f"{name}:", str(value))]
    rows = [[*cells[start : start + 4], "", ""][:4] for start in range(0, len(cells), 4)]
    summary = EscapedSummary()
    summary.tables = [
        EscapedTable.of(rows, title=title, txt_fmt={"data_aligns": "lrlr", "colsep": "   "}),
        *tables,
    ]
    summary.add_extra_txt([line for note in notes for line in textwrap.wrap(note, WIDTH, subsequent_indent="  ")])
    return summary


def text_table(rows: Sequence[Sequence[str]], headers: Sequence[str], stubs: Sequence[str]) -> SimpleTable:
    return EscapedTable.of(rows, headers, stubs, txt_fmt={"data_aligns": "r", "colsep": "  "})


def coefficient_summary(
    results: Any, title: str, facts: Mapping[str, Any], notes: Sequence[str], alpha: float
) -> Summary:
    names = results.model.data.xnames
    if not names:
        return build_summary(title, facts, [], notes)
    columns = [results.params, results.bse, results.tvalues, results.pvalues, *results.conf_int(alpha).T]
    rows = [
        [number(value), number(se), rounded(statistic), rounded(p), number(low), number(high)]
        for value, se, statistic, p, low, high in zip(*columns, strict=True)
    ]
    letter = "t" if results.use_t else "z"
    headers = ["coef", "std err", letter, f"P>|{letter}|", f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"]
    return build_summary(title, facts, [text_table(rows, headers, names)], notes)


def model_notes(fit: Fit[Any]) -> list[str]:
    """What the parts of the model say of this fit."""
    parts = fit.problem.description.notes
    return [note for part in parts for note in ([part] if isinstance(part, str) else part(fit))]


def adjustment_notes(fit: Fit[Any]) -> list[str]:
    return [
        f"Not adjusted for {flaw}, although {evidence}: {change.removeprefix('none, since ')}."
        if change.startswith("none")
        else f"Adjusted for {flaw}, since {evidence}: {change}."
        for flaw, evidence, change in fit.adjustments
    ]


def fit_notes(fit: Fit[Any]) -> list[str]:
    design, slots, notes = fit.problem.design, fit.problem.description.slots, [doubt for _, doubt in fit.doubts()]
    if links := [f"{name} {block.spec.link}" for name, block in design.blocks.items() if block.names]:
        notes.append(f"Coefficients are on the link scale ({', '.join(links)}); estimates(name) gives real values.")
    notes += status_notes(fit, [slots[name].reported_as or name for name in design.blocks])
    if design.dropped:
        notes.append(f"Dropped, since earlier columns determine them: {listing(design.dropped, 20)}.")
    if fit.solution.maximum.is_multimodal:
        notes.append("The likelihood has several maxima. This is the highest that was found.")
    if design.effects:
        method = "The restricted likelihood (REML)" if fit.reml else "The likelihood"
        notes.append(
            f"{method} is Laplace's approximation. estimates('sd') gives intervals of the standard deviations."
        )
        if fit.solution.c_hat != 1:
            notes.append(
                "The random effects already absorb some overdispersion, so c-hat makes the errors of what they vary "
                "over too wide, and leaves their standard deviations too large."
            )
        if zero := fit.estimates("sd").rows_with(BOUNDARY, "sd"):
            notes.append(f"Estimated as 0, which is an ordinary result: {listing(zero)}.")
            notes += [_ZERO_AS_KNOWN] * takes_deviations_as_known(fit)
    return notes + adjustment_notes(fit) + model_notes(fit)
