"""The goodness of fit of the time-dependent CJS model, or of its multistate form, as in U-CARE."""

import textwrap
from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd
from scipy.special import chdtrc, ndtr

from ddml.arrays import Array
from ddml.core.layout import class_labels
from ddml.data.histories import Histories
from ddml.data.views import Encounters
from ddml.errors import ModelError, ReliabilityWarning, warn
from ddml.models.states.description import warn_of_slips
from ddml.results.summary import WIDTH, html_report, number
from ddml.selection.contingency import TESTS, Component, component, tables
from ddml.selection.state_tables import STATE_TESTS, state_components
from ddml.terms.captures.requirements import checked_by, checked_histories, single_state

_LEVEL = 0.05
_ADJUSTED = " ddml.fit_adjusted tries the cures for you."
_TRAP = "try just_caught in the formula of p, in CJS, Pradel or POPAN." + _ADJUSTED
_UNEQUAL = "mixture in the formula of p, in CJS, Pradel or POPAN"
_ADVICE = {
    "transience": (
        "Newly marked animals are seen again less often than the others, which suggests transients or lower survival "
        "of the young: try phi='~I(time > cohort)' in CJS, or transient='~1' in a Pradel model. Without that, Pradel, "
        "POPAN and Jolly-Seber estimates are biased." + _ADJUSTED
    ),
    "3.SR": (
        "Newly marked and known animals differ in whether they are seen again, which suggests an effect of age or of "
        "marking on survival: try age in phi."
    ),
    "3.SM": (
        "Newly marked and known animals differ in when they are next seen, which suggests unequal catchability or an "
        f"effect of age on capture: try age or a covariate in p, or {_UNEQUAL}.{_ADJUSTED}"
    ),
    "happy": (
        "Animals that were just caught are caught again more often, which suggests trap-happiness, or animals that "
        f"differ in catchability or presence: try just_caught or {_UNEQUAL}.{_ADJUSTED}"
    ),
    "shy": "Animals that were just caught are caught again less often, which suggests trap-shyness: " + _TRAP,
    "2.CT": "A capture changes the chance of the next, but not always in one direction: " + _TRAP,
    "2.CL": (
        "A capture changes the chances of capture beyond the next occasion, which suggests unequal catchability or "
        f"lasting absence from the study area: try covariates in p, or {_UNEQUAL}, or allow for it with c-hat."
        + _ADJUSTED
    ),
    "WBWA": (
        "Where an animal was last seen says where it is seen next, which suggests that animals remember their sites or "
        "differ in how they move: try groups or covariates in psi. Multistate has no memory, so allow for the rest "
        "with c-hat."
    ),
    "transience by state": (
        "Newly marked animals are seen again less often than the others, which suggests transients or lower survival "
        "of the young: try phi='~state * I(time > cohort)'."
    ),
    "3G.Sm": (
        "Animals that are released together differ by their past in when or whether they are seen again, which "
        "suggests effects of age or unequal animals: try age or covariates in the formulas, or allow for it with c-hat."
    ),
    "M.ITEC": (
        "A capture changes the chance of the next, which suggests a trap response, unequal catchability or a state in "
        "which animals cannot be seen: try covariates in p or unobservable, or allow for it with c-hat."
    ),
    "M.LTEC": (
        "A capture changes the chances of capture beyond the next occasion, which suggests unequal catchability or "
        "lasting absence: try covariates in p or unobservable, or allow for it with c-hat."
    ),
}
_ADVICE["3G.SR"] = _ADVICE["3.SR"]
_SIGNED = {"3.SR": "transience", "3G.SR": "transience", "2.CT": "trap_response"}


class GoodnessOfFit:
    """Tests 3.SR, 3.SM, 2.CT and 2.CL; or with states, WBWA, 3G.SR, 3G.Sm, M.ITEC and M.LTEC.

    Attributes
    ----------
    statistic, df, pvalue
        The sum of all the tests.
    c_hat : float
        The statistic over its degrees of freedom. Use 1 where it is less.
    table : DataFrame
        ``statistic``, ``df`` and ``pvalue`` of each test.
    by_group : DataFrame
        The same for each group and test.
    components : DataFrame
        A row for each group, test and time, with its signed root ``z`` and its ``method``. With states, the first
        three tests have a row for each ``state`` too.
    signed : DataFrame
        ``z`` and ``pvalue`` of ``transience`` (one-sided) and ``trap_response`` (two-sided). As in U-CARE, ``z``
        is negative for trap-happiness. With states there is only ``transience``.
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

    def __init__(self, components: pd.DataFrame, groups: list[str], tests: Sequence[str] = TESTS) -> None:
        self.components = components
        self.table = _summed(components, ["test"]).set_index("test").reindex(list(tests))
        self.table = self.table.fillna({"statistic": 0.0, "df": 0}).astype({"df": int})
        self.by_group = _summed(components, [*groups, "test"])
        self.statistic, self.df = float(components["statistic"].sum()), int(components["df"].sum())
        self.pvalue, self.c_hat = float(chdtrc(self.df, self.statistic)), self.statistic / self.df
        roots = {
            _SIGNED[test]: components["z"][components["test"] == test].dropna() for test in tests if test in _SIGNED
        }
        z = pd.Series({name: part.sum() / np.sqrt(len(part)) if len(part) else np.nan for name, part in roots.items()})
        self.signed = pd.DataFrame({"z": z, "pvalue": np.where(z.index == "transience", ndtr(-z), 2 * ndtr(-z.abs()))})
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
        failed, directed = self.table["pvalue"] < _LEVEL, self.signed["z"][self.signed["pvalue"] < _LEVEL]
        keys = {"3.SR": "transience", "3G.SR": "transience by state"} if "transience" in directed else {}
        if "trap_response" in directed:
            keys["2.CT"] = "happy" if directed["trap_response"] < 0 else "shy"
        advice = [f"{test}: {_ADVICE[keys.get(test, test)]}" for test in failed.index if failed[test] or test in keys]
        if self.pvalue < _LEVEL and not advice:
            advice.append("The tests fail together but none alone, which suggests overdispersion: use with_c_hat.")
        if self.c_hat > 3:
            advice.append("A c-hat above 3 calls for a better model, not only for wider errors.")
        return advice


def goodness_of_fit(data: Histories, *, by: str | Sequence[str] | None = None) -> GoodnessOfFit:
    """Test the assumptions that CJS, Pradel, POPAN and Jolly-Seber share (Pradel, Gimenez and Lebreton 2005).

    The model tested has survival and capture by time, in each group. Tables with more than two columns are
    pooled until every expected count is 2 or more; a 2 x 2 table that is still sparser takes Fisher's exact test.
    Histories with several states get the tests of Pradel, Wintrebert and Gimenez (2003), whose model has survival,
    movement and capture by time and state.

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
    observed = checked_histories(data, "goodness_of_fit")
    if has_states := len(names := list(observed.states())) > 1:
        # For its check of the intervals.
        single_state(data.collapse_states(), "goodness_of_fit")
        warn_of_slips(observed)
    else:
        single_state(data, "goodness_of_fit")
    columns, tests = checked_by(by, observed), STATE_TESTS if has_states else TESTS
    code, classes = observed.partition(columns)[0], class_labels(observed, columns)
    reserved = ("test", "time", "pvalue", *Component._fields, *["state"] * has_states)
    classes.columns = [f"{name}_" if name in reserved else name for name in columns]
    rows = [
        (group, tests.index(test), occasion, state, *found)
        for group in range(len(classes))
        for test, occasion, state, found in _components(observed, code == group, names)
    ]
    frame = pd.DataFrame(sorted(rows), columns=["group", "test", "time", "state", *Component._fields])
    if not frame["df"].any():
        raise ModelError(
            "No table has animals in both rows and two columns, so nothing can be tested. That takes three occasions "
            "or more, and animals that were caught several times."
        )
    state = np.array([*names, None])[frame["state"]]
    frame = frame.assign(test=np.array(tests)[frame["test"]], time=observed.times[frame["time"]], state=state)
    frame.insert(6, "pvalue", _pvalues(frame))
    frame = frame if has_states else frame.drop(columns="state")
    if (frame["method"] == "Fisher").sum() > 0.5 * frame["df"].sum():
        warn(
            "Most tables are sparse, so the tests have little power and c-hat is too low. See fit.bootstrap_c_hat.",
            ReliabilityWarning,
        )
    labels = classes.iloc[frame.pop("group")].reset_index(drop=True)
    return GoodnessOfFit(pd.concat([labels, frame], axis=1), list(classes), tests)


def _components(data: Encounters, members: Array, names: list[str]) -> Iterator[tuple[str, int, int, Component]]:
    freq, dots = data.freq[members], None if (all_dots := data.dots(after_first=True)) is None else all_dots[members]
    if len(names) > 1:
        states = np.searchsorted([0, *map(ord, names)], (data.symbols * data.caught)[members])
        return state_components(states, freq, dots)
    return (
        (test, occasion, -1, component(table)) for test, occasion, table in tables(data.caught[members], freq, dots)
    )


def _summed(components: pd.DataFrame, keys: list[str]) -> pd.DataFrame:
    sums = components.groupby(keys, sort=False, dropna=False, as_index=False)[["statistic", "df"]].sum()
    return sums.assign(pvalue=_pvalues(sums))


def _pvalues(frame: pd.DataFrame) -> pd.Series:
    return chdtrc(frame["df"].clip(lower=1), frame["statistic"]).where(frame["df"] > 0)
