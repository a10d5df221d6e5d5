"""The goodness of fit of the time-dependent CJS model, as in U-CARE."""

import textwrap
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import chdtrc, ndtr

from ddml.core.layout import class_labels
from ddml.data.histories import Histories
from ddml.errors import ModelError, ReliabilityWarning, warn
from ddml.results.summary import WIDTH, html_report, number
from ddml.selection.contingency import TESTS, Component, component, tables
from ddml.terms.captures.requirements import checked_by, single_state

_LEVEL = 0.05
_TRAP = "try just_caught in the formula of p, in CJS."
_ADVICE = {
    "transience": (
        "Newly marked animals are seen again less often than the others, which suggests transients or lower survival "
        "of the young: try phi='~I(time > cohort)' in CJS. Pradel, POPAN and Jolly-Seber estimates are biased by it."
    ),
    "3.SR": (
        "Newly marked and known animals differ in whether they are seen again, which suggests an effect of age or of "
        "marking on survival: try age in phi."
    ),
    "3.SM": (
        "Newly marked and known animals differ in when they are next seen, which suggests unequal catchability or an "
        "effect of age on capture: try age or a covariate in p."
    ),
    "happy": (
        "Animals that were just caught are caught again more often, which suggests trap-happiness, or animals that "
        "differ in catchability or presence: " + _TRAP
    ),
    "shy": "Animals that were just caught are caught again less often, which suggests trap-shyness: " + _TRAP,
    "2.CT": "A capture changes the chance of the next, but not always in one direction: " + _TRAP,
    "2.CL": (
        "A capture changes the chances of capture beyond the next occasion, which suggests unequal catchability or "
        "lasting absence from the study area: try covariates in p, or allow for it with c-hat."
    ),
}


class GoodnessOfFit:
    """Tests 3.SR, 3.SM, 2.CT and 2.CL.

    Attributes
    ----------
    statistic, df, pvalue
        The sum of all four.
    c_hat : float
        The statistic over its degrees of freedom. Use 1 where it is less.
    table : DataFrame
        ``statistic``, ``df`` and ``pvalue`` of each test.
    by_group : DataFrame
        The same for each group and test.
    components : DataFrame
        A row for each group, test and time, with its signed root ``z`` and its ``method``.
    signed : DataFrame
        ``z`` and ``pvalue`` of ``transience`` (one-sided) and ``trap_response`` (two-sided). As in U-CARE, ``z``
        is negative for trap-happiness.
    advice : list of str
        What each failure at the 5% level suggests.

    Examples
    --------
    >>> import ddml
    >>> tests = ddml.goodness_of_fit(ddml.load_sample(), by="sex")
    >>> tests.table.index.tolist()
    ['3.SR', '3.SM', '2.CT', '2.CL']
    >>> tests.c_hat == tests.statistic / tests.df
    True
    """

    def __init__(self, components: pd.DataFrame, groups: list[str]) -> None:
        self.components = components
        self.table = _summed(components, ["test"]).set_index("test").reindex(list(TESTS))
        self.table = self.table.fillna({"statistic": 0.0, "df": 0}).astype({"df": int})
        self.by_group = _summed(components, [*groups, "test"])
        self.statistic, self.df = float(components["statistic"].sum()), int(components["df"].sum())
        self.pvalue, self.c_hat = float(chdtrc(self.df, self.statistic)), self.statistic / self.df
        roots = [components.loc[components["test"] == test, "z"].dropna() for test in ("3.SR", "2.CT")]
        transience, trap = (part.sum() / np.sqrt(len(part)) if len(part) else np.nan for part in roots)
        self.signed = pd.DataFrame(
            {"z": [transience, trap], "pvalue": [ndtr(-transience), 2 * ndtr(-abs(trap))]},
            index=["transience", "trap_response"],
        )
        self.advice = self._advice()

    def __repr__(self) -> str:
        frames = [frame.to_string(float_format=number, na_rep="-") for frame in self._frames()]
        return "\n\n".join([*frames, *(textwrap.fill(note, WIDTH) for note in self._notes())])

    def _repr_html_(self) -> str:
        return html_report(self._frames(), self._notes())

    def _frames(self) -> list[pd.DataFrame]:
        total = pd.DataFrame({"statistic": self.statistic, "df": self.df, "pvalue": self.pvalue}, index=["total"])
        return [pd.concat([self.table, total]), self.signed]

    def _notes(self) -> list[str]:
        return [f"c-hat is {self.c_hat:.2f}.", *(self.advice or ["No test finds a lack of fit at the 5% level."])]

    def _advice(self) -> list[str]:
        failed, (transience, trap) = self.table["pvalue"] < _LEVEL, self.signed["pvalue"] < _LEVEL
        direction = "happy" if self.signed["z"].iloc[1] < 0 else "shy"
        keys = {"3.SR": "transience" if transience else None, "2.CT": direction if trap else None}
        advice = [f"{test}: {_ADVICE[keys.get(test) or test]}" for test in TESTS if failed[test] or keys.get(test)]
        if self.pvalue < _LEVEL and not advice:
            advice.append("The tests fail together but none alone, which suggests overdispersion: use with_c_hat.")
        if self.c_hat > 3:
            advice.append("A c-hat above 3 calls for a better model, not only for wider errors.")
        return advice


def goodness_of_fit(data: Histories, *, by: str | Sequence[str] | None = None) -> GoodnessOfFit:
    """Test the assumptions that CJS, Pradel, POPAN and Jolly-Seber share (Pradel, Gimenez and Lebreton 2005).

    The model tested has survival and capture by time, in each group. Tables with more than two columns are
    pooled until every expected count is 2 or more; a 2 x 2 table that is still sparser takes Fisher's exact test.

    Parameters
    ----------
    data : Histories
    by : str or list of str, optional
        Columns whose classes are tested apart, and summed. By default all animals are pooled.

    Returns
    -------
    GoodnessOfFit

    Examples
    --------
    >>> import ddml
    >>> ddml.goodness_of_fit(ddml.load_sample(), by="sex").table.index.tolist()
    ['3.SR', '3.SM', '2.CT', '2.CL']
    """
    observed = single_state(data, "goodness_of_fit")
    columns = checked_by(by, observed)
    code, dots = observed.partition(columns)[0], observed.dots(after_first=True)
    classes = class_labels(observed, columns)
    classes.columns = [
        f"{name}_" if name in ("test", "time", "pvalue", *Component._fields) else name for name in columns
    ]
    rows: list[tuple[Any, ...]] = []
    for group in range(len(classes)):
        members = code == group
        found = tables(observed.caught[members], observed.freq[members], None if dots is None else dots[members])
        rows += sorted((group, TESTS.index(test), occasion, *component(table)) for test, occasion, table in found)
    frame = pd.DataFrame(rows, columns=["group", "test", "time", *Component._fields])
    if not frame["df"].any():
        raise ModelError(
            "No table has animals in both rows and two columns, so nothing can be tested. That takes three occasions "
            "or more, and animals that were caught several times."
        )
    frame = frame.assign(test=np.array(TESTS)[frame["test"]], time=observed.times[frame["time"]])
    frame.insert(5, "pvalue", _pvalues(frame))
    if (frame["method"] == "Fisher").sum() > 0.5 * frame["df"].sum():
        warn(
            "Most tables are sparse, so the tests have little power and c-hat is too low. See fit.bootstrap_c_hat.",
            ReliabilityWarning,
        )
    labels = classes.iloc[frame.pop("group")].reset_index(drop=True)
    return GoodnessOfFit(pd.concat([labels, frame], axis=1), list(classes))


def _summed(components: pd.DataFrame, keys: list[str]) -> pd.DataFrame:
    sums = components.groupby(keys, sort=False, dropna=False, as_index=False)[["statistic", "df"]].sum()
    return sums.assign(pvalue=_pvalues(sums))


def _pvalues(frame: pd.DataFrame) -> pd.Series:
    return chdtrc(frame["df"].clip(lower=1), frame["statistic"]).where(frame["df"] > 0)
