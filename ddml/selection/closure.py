"""Tests that no animal entered or left a population (Otis et al. 1978; Stanley and Burnham 1999)."""

import textwrap
from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd
from scipy.optimize import brentq
from scipy.special import chdtrc, digamma, ndtr

from ddml.arrays import Array
from ddml.core.layout import class_labels
from ddml.data.histories import Histories
from ddml.data.tallies import Tally, first_and_last, tally
from ddml.errors import ModelError, ReliabilityWarning, warn
from ddml.results.summary import WIDTH, html_report, number
from ddml.selection.contingency import component
from ddml.terms.captures.requirements import checked_by
from ddml.terms.closed.requirements import closed_histories

_OTIS, _OVERALL = "Otis", "Stanley-Burnham"
_ADDITIONS, _LOSSES = ("NR vs JS", "Mt vs NM"), ("NM vs JS", "Mt vs NR")
_LEVEL, _FEWEST_ANIMALS, _LEAST_EXPECTED, _NO_LIMIT = 0.05, 10, 0.5, 1e9


class ClosureTest:
    """The tests of Otis et al. and of Stanley and Burnham.

    Attributes
    ----------
    statistic, df, pvalue
        Stanley and Burnham's overall chi-square test.
    table : DataFrame
        ``statistic``, ``df`` and ``pvalue`` of each test. ``Otis`` is a normal deviate, which is negative in an open
        population. ``NR vs JS`` and ``Mt vs NM`` look for additions, and ``NM vs JS`` and ``Mt vs NR`` for losses.
    components : DataFrame
        ``NR vs JS`` and ``NM vs JS`` for each group and time, which show when animals came or went.
    advice : list of str
        What each failure at the 5% level suggests.

    Examples
    --------
    >>> import ddml
    >>> ddml.closure_test(ddml.load_sample()).table.index.tolist()
    ['Otis', 'Stanley-Burnham', 'NR vs JS', 'Mt vs NM', 'NM vs JS', 'Mt vs NR']
    """

    def __init__(self, z: float, components: pd.DataFrame, closed_against_no_recruits: Array) -> None:
        sums = {
            test: components.loc[components["test"] == test, ["statistic", "df"]].sum().to_numpy(dtype=float)
            for test in ("NR vs JS", "NM vs JS")
        }
        sums["Mt vs NR"] = closed_against_no_recruits
        sums[_OVERALL] = sums["NR vs JS"] + sums["Mt vs NR"]
        # As in their paper, the last test is what the other way from Jolly-Seber to closure leaves over.
        sums["Mt vs NM"] = np.maximum(sums[_OVERALL] - sums["NM vs JS"], 0.0)
        order = [_OVERALL, *_ADDITIONS, *_LOSSES]
        table = _with_pvalues(pd.DataFrame([sums[test] for test in order], order, ["statistic", "df"]))
        otis = pd.DataFrame({"statistic": z, "df": np.nan, "pvalue": ndtr(z)}, index=[_OTIS])
        self.table, self.components = pd.concat([otis, table]), _with_pvalues(components)
        self.statistic, self.pvalue = float(table["statistic"][_OVERALL]), float(table["pvalue"][_OVERALL])
        self.df, self.advice = int(table["df"][_OVERALL]), self._advice()

    def __repr__(self) -> str:
        table = self._shown().to_string(float_format=number, na_rep="-")
        return "\n\n".join([table, *(textwrap.fill(note, WIDTH) for note in self._notes())])

    def _repr_html_(self) -> str:
        return html_report([self._shown()], self._notes())

    def _shown(self) -> pd.DataFrame:
        return self.table.assign(df=["-" if np.isnan(df) else f"{df:.0f}" for df in self.table["df"]])

    def _notes(self) -> list[str]:
        return self.advice or [
            "Neither test rejects closure at the 5% level. With few recaptures they have little power."
        ]

    def _advice(self) -> list[str]:
        failed, advice = self.table["pvalue"] < _LEVEL, []
        if failed[_OTIS]:
            advice.append(
                "Otis: An animal's captures lie closer together than chance would have them, which suggests that "
                "animals came or went. A response to capture, or capture that changes with time, can do that too."
            )
        if failed[_OVERALL]:
            signs = [word for word, tests in (("additions", _ADDITIONS), ("losses", _LOSSES)) if failed[tests[0]]]
            advice.append(
                f"{_OVERALL}: The data suggest {' and '.join(signs) or 'that animals came or went'}. Unequal "
                "catchability or a response to capture can look the same. If the population was open, use fewer "
                "occasions or POPAN."
            )
        return advice


def closure_test(data: Histories, *, by: str | Sequence[str] | None = None) -> ClosureTest:
    """Test that no animal entered or left the population, as programs CAPTURE and CloseTest do.

    The test of Otis et al. (1978) allows animals to differ, but not occasions. That of Stanley and Burnham (1999)
    allows occasions to differ, but not animals. A response to capture misleads both.

    Parameters
    ----------
    data : Histories
    by : str or list of str, optional
        Columns whose classes are tested apart, and summed. By default all animals are pooled.

    Returns
    -------
    ClosureTest

    Examples
    --------
    >>> import ddml
    >>> ddml.closure_test(ddml.load_sample()).pvalue < 0.001  # an open population
    True
    """
    observed = closed_histories(data, "closure_test")
    columns = checked_by(by, observed)
    code, dots, classes = observed.partition(columns)[0], observed.dots(), class_labels(observed, columns)
    classes.columns = [
        f"{name}_" if name in ("test", "time", "statistic", "df", "pvalue") else name for name in columns
    ]
    spans, closed, rows = np.zeros(3), np.zeros(2), []
    for group in range(len(classes)):
        members = code == group
        unsought = np.zeros((1, observed.n_occasions), dtype=bool) if dots is None else dots[members]
        if (unsought != unsought[0]).any():
            raise ModelError(
                "closure_test needs the same dots for all animals. Give by= the column that they differ by."
            )
        caught, freq = observed.caught[members], observed.freq[members]
        spans += _spans(caught[freq > 0][:, ~unsought[0]], freq[freq > 0])
        counts = tally(caught[:, (used := caught.any(axis=0))], freq, 0 * freq, 1)
        closed += _closed_against_no_recruits(counts)
        rows += [(group, test, observed.times[used][at], *found) for test, at, found in _against_open(counts)]
    frame = pd.DataFrame(rows, columns=["group", "test", "time", "statistic", "df"])
    if not (spans[2] or frame["df"].any()):
        raise ModelError(
            "Closure cannot be tested. That takes three occasions or more, and animals caught several times."
        )
    if spans[2] < _FEWEST_ANIMALS:
        warn(f"Only {spans[2]:.0f} animal(s) inform the test of Otis et al., so do not trust it.", ReliabilityWarning)
    labels = classes.iloc[frame.pop("group")].reset_index(drop=True)
    z = spans[0] / np.sqrt(spans[1]) if spans[2] else np.nan
    return ClosureTest(z, pd.concat([labels, frame], axis=1), closed)


def _spans(caught: Array, freq: Array) -> Array:
    """The sum over k of the excess in the mean span of k captures, its variance, and the animals behind it.

    In a closed population, the occasions of an animal's k captures are a random sample of all occasions.
    """
    (first, last), t, times_caught = first_and_last(caught), caught.shape[1], caught.sum(axis=1)
    animals, totals = (np.bincount(times_caught, weights, t + 1) for weights in (freq, freq * (last - first)))
    k = np.flatnonzero(animals[2:t]) + 2
    mean, variance = (k - 1) * (t + 1) / (k + 1), 2 * (k - 1) * (t - k) * (t + 1) / ((k + 1) ** 2 * (k + 2))
    return np.array([(totals[k] / animals[k] - mean).sum(), (variance / animals[k]).sum(), animals[k].sum()])


def _against_open(counts: Tally) -> Iterator[tuple[str, int, tuple[float, int]]]:
    """The models without recruits (NR) and without deaths (NM), each against Jolly-Seber at each inner occasion."""
    new, marked, missed, lost = (
        column[:, 0] for column in (counts.first, counts.recaptured, counts.missed, counts.lost)
    )
    still_new, at_large = new.sum() - np.cumsum(new), np.cumsum(new - lost) - (new - lost)
    again = (counts.caught - counts.last)[:, 0]
    for test, cells in {
        "NR vs JS": [marked, missed, new, still_new],
        "NM vs JS": [again, counts.vanished[:, 0], missed, at_large - marked - missed],
    }.items():
        for occasion in range(1, len(new) - 1):
            found = component(np.array(cells, dtype=float)[:, occasion].reshape(2, 2))
            yield test, occasion, (found.statistic, found.df) if found.method == "Pearson" else (0.0, 0)


def _closed_against_no_recruits(counts: Tally) -> Array:
    """Pearson's statistic and its degrees of freedom, for the binomials that are sufficient if there are no recruits.

    They count the released animals that are seen again, and among those seen now or later, the ones seen now.
    """
    caught, released, last, lost = (
        column[:, 0] for column in (counts.caught, counts.released, counts.last, counts.lost)
    )
    n_seen, removed = int(last.sum()), np.cumsum(lost) - lost
    if len(caught) < 3 or not counts.recaptured.any():
        return np.zeros(2)

    def slope(size: float) -> float:
        missed = np.log1p(-caught / (size + 1e-9 - removed)).sum()
        return float(digamma(size + 1) - digamma(size - n_seen + 1) + missed)

    size = n_seen if slope(n_seen) <= 0 else _NO_LIMIT if slope(_NO_LIMIT) >= 0 else brentq(slope, n_seen, _NO_LIMIT)
    p = caught / (size - removed)
    seen_later = 1 - np.cumprod(1 - p[::-1])[::-1]
    trials = np.append(released[:-1], (n_seen - np.cumsum(last) + last)[:-1])
    hits, chances = np.append((caught - last)[:-1], caught[:-1]), np.append(seen_later[1:], (p / seen_later)[:-1])
    variances = trials * chances * (1 - chances)
    # One animal in a cell that expects almost none would reject closure alone.
    used = trials * np.minimum(chances, 1 - chances) > _LEAST_EXPECTED
    df = int(used.sum() - np.count_nonzero(p < 1))
    return np.array([((hits - trials * chances)[used] ** 2 / variances[used]).sum(), df]) * (df > 0)


def _with_pvalues(frame: pd.DataFrame) -> pd.DataFrame:
    df = frame["df"].astype(float)
    return frame.assign(pvalue=chdtrc(df.clip(lower=1), frame["statistic"].astype(float)).where(df > 0))
