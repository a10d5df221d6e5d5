"""Histories, their counts and their checks."""

import numpy as np
import pandas as pd
import pytest

import ddml
from tests import plain


@pytest.mark.parametrize("seed", range(5))
def test_counts_and_marray_agree_with_counting_by_hand(seed):
    rng, K = np.random.default_rng(seed), 3 + seed
    frame = pd.DataFrame({"ch": rng.choice(plain.every_history(K), 30), "freq": rng.choice([-2, -1, 1, 3], 30)})
    counts, marray = pd.DataFrame(0, range(K), list("nmuRrzd")), np.zeros((K, K + 1), dtype=int)
    for history, freq in frame.itertuples(index=False):
        seen = plain.captures(history)
        for t in range(seen[0], seen[-1] + 1):
            lost, first, last = freq < 0 and t == seen[-1], t == seen[0], t == seen[-1]
            row = [1, not first, first, not lost, not last, 0, lost] if t in seen else [0, 0, 0, 0, 0, 1, 0]
            counts.loc[t] += abs(freq) * np.array(row)
        for release, following in zip(seen, [*seen[1:], *[K] * (freq > 0)], strict=False):
            marray[release, following] += abs(freq)
    data = ddml.Histories(frame)
    np.testing.assert_array_equal(data.counts(), counts)
    np.testing.assert_array_equal(data.marray(), marray[:-1, 1:])
    assert (data.n_animals, data.n_occasions) == (frame["freq"].abs().sum(), K)


def test_times_follow_intervals():
    data = ddml.Histories(pd.DataFrame({"ch": ["1011"]}), intervals=[0.1, 0.2, 2], begin_time=1981)
    assert data.times.tolist() == [1981, 1981.1, 1981.3, 1983.3]
    assert data.counts().index.tolist() == data.times.tolist()


def test_the_data_do_not_share_memory_with_the_user():
    frame = pd.DataFrame({"ch": ["11", "01"], "mass": [1.0, 2.0]})
    data = ddml.Histories(frame)
    frame.loc[0, "mass"] = 9.0
    copy = data.to_frame()
    copy.loc[1, "mass"] = 9.0
    assert data.to_frame()["mass"].tolist() == [1.0, 2.0]


def test_groups_are_the_categorical_columns_that_are_no_identifiers():
    frame = pd.DataFrame({"ch": ["11", "01", "10"], "ring": list("abc"), "sex": list("FMF"), "site": [1, 2, 2]})
    assert ddml.Histories(frame).groups == ["sex"]
    assert ddml.Histories(frame, groups=["site"]).groups == ["site"]
    assert "Groups by sex: F (2), M (1)" in repr(ddml.Histories(frame))


def test_subset_keeps_the_times(birds):
    chosen = birds.subset("sex == 'M' & mass >= 20")
    assert chosen.n_animals == len(birds.to_frame().query("sex == 'M' and mass >= 20"))
    assert chosen.times.tolist() == birds.times.tolist()
    for query, message in [("sex == 'm'", "selects no animal"), ("Sex == 'M'", "Did you mean"), ("mass", "comparison")]:
        with pytest.raises(ddml.DataError, match=message):
            birds.subset(query)


def test_a_matrix_takes_its_times_from_years_in_the_headers():
    frame = pd.DataFrame({"id": [7, 8], "y2001": [1, 0], "y2002": [0, 1], "y2005": [1, 1], "adult": [0, 1]})
    data = ddml.Histories.from_matrix(frame, covariates=["adult"])
    assert (data.to_frame()["ch"].tolist(), data.times.tolist()) == (["101", "011"], [2001, 2002, 2005])
    with pytest.raises(ddml.DataError, match="Row 1, column '1' holds '2'"):
        ddml.Histories.from_matrix([[1, 0], [1, 2]])


def test_animals_without_a_capture_are_reported():
    with pytest.warns(ddml.DataWarning, match="Left out 3 animal"):
        assert ddml.Histories(pd.DataFrame({"ch": ["11", "00"], "freq": [1, 3]})).n_animals == 1


@pytest.mark.parametrize(
    ("columns", "options", "message"),
    [
        ({"history": ["11"]}, {}, "no column 'ch'"),
        ({"ch": [110, 11]}, {}, "leading zeros"),
        ({"ch": ["110", None]}, {}, "Row 1: the history in column 'ch' is missing"),
        ({"ch": ["110", "011", "01"]}, {}, "Row 2: the history '01' has 2 occasions"),
        ({"ch": ["1 1"]}, {}, "not a capture history"),
        ({"ch": ["11"], "freq": [1.5]}, {}, "whole number"),
        ({"ch": ["11"]}, {"intervals": [1, 1]}, "list of 1 intervals"),
        ({"ch": ["11"]}, {"intervals": [-1]}, "not negative"),
        ({"ch": ["11"]}, {"begin_time": "1981"}, "must be a number"),
        ({"ch": ["11"]}, {"groups": ["sex"]}, "no column 'sex'"),
    ],
)
def test_bad_frames_are_refused(columns, options, message):
    with pytest.raises(ddml.DataError, match=message):
        ddml.Histories(pd.DataFrame(columns), **options)


def test_numbered_or_dated_headers_say_which_columns_are_occasions():
    frame = pd.DataFrame({"t9": [1, 0], "t10": [0, 1], "t11": [1, 1], "site": ["a", "b"], "male": [0, 1]})
    with pytest.warns(ddml.DataWarning, match="male holds only 0 and 1"):
        assert ddml.Histories.from_matrix(frame).to_frame()["ch"].tolist() == ["101", "011"]
    with pytest.raises(ddml.DataError, match="not in rising order"):
        ddml.Histories.from_matrix(frame.sort_index(axis=1))
    with pytest.warns(ddml.DataWarning, match="skip some numbers"):
        ddml.Histories.from_matrix(frame[["t9", "t11"]])
    dates = pd.to_datetime(["2020-01-01", "2020-01-05", "2020-03-01"])
    assert ddml.Histories.from_matrix(frame.iloc[:, :3].set_axis(dates, axis=1)).intervals.tolist() == [4, 56]
    for spans in (np.diff(dates.to_numpy()), list(dates[1:] - dates[:-1])):
        assert ddml.Histories(pd.DataFrame({"ch": ["101"]}), spans).intervals.tolist() == [4, 56]


def test_numbers_stored_as_objects_stay_numbers():
    frame = pd.DataFrame({"ch": ["11", "01", "10"], "mass": pd.Series([1.5, None, 2], dtype=object)})
    assert ddml.Histories(frame).groups == []
    with pytest.warns(ddml.DataWarning, match="'2g' among numbers"):
        ddml.Histories(frame.assign(mass=[1.5, 2.5, "2g"]))


def test_a_listed_value_that_matches_nothing_is_reported(birds):
    with pytest.warns(ddml.DataWarning, match="no row has the value 'f'"):
        birds.subset("sex in ['M', 'f']")
