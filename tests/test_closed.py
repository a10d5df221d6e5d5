"""Closed captures: the model, the test of closure, and the report."""

import itertools
import json
import re
from html import unescape

import numdifftools
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy.special import expit
from scipy.stats import chi2_contingency

import ddml
from ddml.cli.main import main
from tests import test_reference
from tests.closed import closed_study, plain_likelihood
from tests.conftest import histories, shared_cases

CASES = shared_cases(
    "reference/mark_types.json",
    lambda cases: [case for case in cases if case["model"] == "Closed"],
    lambda case: case["id"],
)


@pytest.fixture(scope="module")
def mice():
    """Two classes, a response to capture, losses, and a covariate and a group."""
    rng = np.random.default_rng(0)
    mass = rng.integers(-2, 3, 400) / 2
    logits = np.repeat([-1.6, 0.4], 200)[:, None] + 0.4 * mass[:, None] + np.zeros(6)
    return closed_study(rng, expit(logits), expit(logits + 0.4), 0.04, mass=mass, sex=rng.choice(["F", "M"], 400))


@pytest.fixture(scope="module")
def pooled(mice):
    frame = mice.to_frame().value_counts(["ch", "freq"]).reset_index()
    return ddml.Histories(frame.assign(freq=frame["freq"] * frame.pop("count")))


@pytest.mark.parametrize("case", CASES)
def test_mark_gives_the_same(case, shared):
    test_reference.test_reference_fit(case, shared)


NODES, WEIGHTS = np.polynomial.hermite_e.hermegauss(25)
# For each model, its classes from the coefficients.
PLAIN = {
    "time and response": (
        {"p": "~Time + c"},
        lambda b: [(1, lambda t, c: expit(b["p.Intercept"] + b["p.Time"] * t + b["p.c"] * c))],
    ),
    "c apart": (
        {"c": "~Time"},
        lambda b: [(1, lambda t, c: expit(b["c.Intercept"] + b["c.Time"] * (t - 1) if c else b["p.Intercept"]))],
    ),
    "classes": (
        {"p": "~mixture + c"},
        lambda b: [
            (expit(sign * b["pi.Intercept"]), lambda t, c, more=more: expit(b["p.Intercept"] + more + b["p.c"] * c))
            for sign, more in ((1, 0), (-1, b["p.mixture[T.2]"]))
        ],
    ),
    "individuals": (
        {"p": "~(1|individual)"},
        lambda b: [
            (weight / WEIGHTS.sum(), lambda t, c, z=z: expit(b["p.Intercept"] + z * np.exp(b["sd_p.Intercept"])))
            for z, weight in zip(NODES, WEIGHTS, strict=True)
        ],
    ),
}


@pytest.mark.parametrize("f0", ["~1", None])
@pytest.mark.parametrize("name", PLAIN)
def test_a_plain_likelihood_agrees(name, f0, pooled):
    (formulas, classes), frame = PLAIN[name], pooled.to_frame()
    fit = ddml.Closed(pooled, f0=f0, **formulas).fit()

    def plain(b):
        return plain_likelihood(frame, lambda row: classes(b), f0 and np.exp(b["f0.Intercept"]))

    assert (fit.llf, fit.estimates("N")["estimate"][0]) == pytest.approx(plain(fit.params), rel=1e-4)
    # One standard error along a direction costs half a unit of log-likelihood, on both sides.
    step = 0.01 * np.linalg.cholesky(fit.cov_params()) @ np.ones(len(fit.params)) / np.sqrt(len(fit.params))
    drops = [plain(fit.params)[0] - plain(fit.params + sign * step)[0] for sign in (1, -1)]
    assert drops == pytest.approx([0.5e-4] * 2, rel=0.05)
    assert fit.nobs == 6 * pooled.n_animals


def test_huggins_sizes_and_their_errors_by_group(mice):
    fit, frame = ddml.Closed(mice, p="~mass", f0=None).fit(), mice.to_frame()
    for (_, group), row in zip(frame.groupby("sex"), fit.estimates("N").itertuples(), strict=True):

        def seen(b, group=group):
            return 1 - (1 - expit(b[0] + b[1] * group["mass"].to_numpy())) ** 6

        slope = numdifftools.Gradient(lambda b, seen=seen: (1 / seen(b)).sum())(fit.params.to_numpy())
        star = seen(fit.params.to_numpy())
        se, f0 = np.sqrt(((1 - star) / star**2).sum() + slope @ fit.cov_params() @ slope), (1 / star).sum() - len(group)
        factor = np.exp(1.959964 * np.sqrt(np.log(1 + (se / f0) ** 2)))
        expected = [len(group) + f0, se, len(group) + f0 / factor, len(group) + f0 * factor]
        assert [row.estimate, row.se, row.lower, row.upper] == pytest.approx(expected)


def test_very_many_animals_take_a_shorter_way_to_the_same_fit():
    rng = np.random.default_rng(1)
    mass = rng.standard_normal(2500)
    data = closed_study(rng, expit(mass[:, None] / 2 - np.ones(5)), mass=mass)
    quick, slow = (ddml.Closed(data, p=p, f0=None).fit() for p in ("~mass", "~mass + offset(0 * Time)"))
    assert [quick.llf, *quick.bse] == pytest.approx([slow.llf, *slow.bse], rel=1e-4)
    assert quick.estimates("N")["lower"][0] < 2500 < quick.estimates("N")["upper"][0]


def test_three_ways_to_write_a_response_are_one_model(pooled):
    design = ddml.Closed.design_data(pooled)
    design["p"]["again"] = design["p"]["c"]
    options = [{"p": "~c"}, {"c": "~1"}, {"p": "~again", "design": design}, {"c": "~1", "design": design}]
    fits = [ddml.Closed(pooled, **one).fit() for one in options]
    assert [fit.llf for fit in fits] == pytest.approx([fits[0].llf] * 4)
    for fit in fits[:2]:
        found = [fit.estimates("c")["estimate"].item(), fit.predict("c", {"time": [2]}).item()]
        assert found == pytest.approx([fits[1].estimates("c")["estimate"].item()] * 2)
    with pytest.raises(ddml.ModelError, match="both a variable of p and a formula"):
        ddml.Closed(pooled, p="~c", c="~1")


def test_two_removals_give_the_textbook_size():
    fit = ddml.Closed(histories({"10": -60, "01": -20}), f0=None).fit()
    assert fit.estimates("N")["estimate"][0] == pytest.approx(60**2 / (60 - 20))
    with pytest.raises(ddml.ModelError, match="minus sign"):
        ddml.Closed(histories({"10": 60, "01": 20})).fit()


def test_a_dot_is_an_occasion_without_effort_and_intervals_of_0_are_one_period():
    plain = ddml.Closed(histories({"11": 10, "10": 20, "01": 15})).fit()
    for data in (
        histories({"1.1": 10, "1.0": 20, "0.1": 15}),
        histories({"11": 10, "10": 20, "01": 15}, intervals=[0]),
    ):
        assert ddml.Closed(data).fit().llf == pytest.approx(plain.llf)
    with pytest.raises(ddml.ModelError, match="RobustDesign"):
        ddml.Closed(histories({"111": 3, "101": 4}, intervals=[0, 1]))


@pytest.mark.parametrize("f0", ["~1", None])
def test_a_size_that_the_data_do_not_determine_is_not_given(f0, mice):
    rising, falling = histories({"100": -10, "010": -12, "001": -15}), {"100": 40, "010": 20, "001": 10}
    for data, options in (
        (mice, {"p": "~time", "c": "~1"}),
        (rising, {}),
        (histories({text: -count for text, count in falling.items()}), {"p": "~time"}),
        (histories(falling), {"p": "~time + c"}),
    ):
        with pytest.warns(ddml.ReliabilityWarning, match="do not determine N"):
            assert ddml.Closed(data, f0=f0, **options).fit().estimates("N")["estimate"].isna().all()


def test_a_size_at_the_catch_has_a_profile_interval():
    fit = ddml.Closed(histories({"111": 9, "110": 4, "011": 5, "101": 3, "100": 1})).fit()
    row = fit.estimates("N", method="profile").iloc[0]
    assert (row["status"], row["lower"]) == ("boundary", pytest.approx(22))
    held = ddml.Closed(fit.model.histories, fixed={"f0": row["upper"] - 22}).fit()
    assert 2 * (fit.llf - held.llf) == pytest.approx(3.841, abs=0.01)
    assert "method='profile'" in str(fit.summary())


def test_what_the_model_cannot_do_is_refused(mice):
    with pytest.raises(ddml.ModelError, match="f0=None"):
        ddml.Closed(mice, p="~mass")
    with pytest.raises(ddml.ModelError, match="p is fixed at 0 at time 2"):
        ddml.Closed(mice, p="~mixture", fixed={"p": {"time == 2": 0}}).fit()
    with pytest.raises(ddml.ModelError, match="Closed with f0 and Closed in Huggins' form"):
        ddml.fit_set(ddml.Closed, mice, f0=["~1", None])
    assert "Groups share f0" in str(ddml.Closed(mice).fit().summary())


def test_a_set_pairs_classes_and_responses_rightly(pooled):
    models = ddml.fit_set(ddml.Closed, pooled, p=["~c", "~mixture", "~mixture + c"])
    assert models.lr_tests()["reduced"].tolist() == ["p(~mixture) f0(~1) pi(~1)"]
    rows = pd.DataFrame({"mixture": [1, 2], "c": 0})
    for name in "pc":
        assert models.average(name)["estimate"].tolist() == pytest.approx(
            models.average(name, rows)["estimate"].tolist()
        )


@pytest.mark.parametrize("f0", ["~1", None])
def test_c_hat_shows_the_classes_that_a_model_lacks(f0, pooled):
    poor, good = (ddml.Closed(pooled, p=p, f0=f0).fit() for p in ("~c", "~mixture + c"))
    assert poor.bootstrap_c_hat(n_boot=19, seed=1).pvalue == 0.05
    assert good.fletcher_c_hat() < 1.4 < poor.fletcher_c_hat()


def test_simulated_histories_have_the_chances_of_the_model():
    model = ddml.Closed(histories({"111": 1, "100": 1}), p="~mixture + c")
    drawn = model.simulate([-1.0, 2.0, 0.7, np.log(50_000), 0.5], seed=1)
    params = dict(zip(model.exog_names, [-1.0, 2.0, 0.7, np.log(50_000), 0.5], strict=True))
    frame = drawn.to_frame()
    chances = [
        np.exp(plain_likelihood(frame.iloc[[row]].assign(freq=1), lambda _: PLAIN["classes"][1](params), 0)[0])
        for row in range(7)
    ]
    expected = 50_002 * np.array(chances)
    assert ((frame["freq"] - expected) ** 2 / expected).sum() < 24


def test_recapture_is_drawn_along_a_covariate(mice):
    fit = ddml.Closed(mice, p="~mass + c", f0=None).fit()
    (line,) = fit.plot("c", ax=Figure().subplots()).get_lines()
    assert line.get_ydata()[-1] == pytest.approx(fit.predict("p", {"mass": [1.0], "c": 1}).item())


def test_the_statistic_of_otis_is_standard_over_all_equally_likely_histories():
    for k in (2, 3, 4):
        texts = ["".join("01"[t in days] for t in range(6)) for days in itertools.combinations(range(6), k)]
        spans = np.array([text.rindex("1") - text.index("1") for text in texts])
        data = histories(dict.fromkeys(texts, 2) | {texts[0]: 7})
        expected = (
            (np.average(spans, weights=data.to_frame()["freq"]) - spans.mean()) / spans.std() * np.sqrt(data.n_animals)
        )
        assert ddml.closure_test(data).table.loc["Otis", "statistic"] == pytest.approx(expected)


def test_closure_fails_in_the_direction_of_the_change():
    rng, times = np.random.default_rng(0), np.arange(6)
    change, p = rng.integers(1, 12, (600, 1)), np.full((600, 6), 0.35)
    closed, arrivals, leavers = (closed_study(rng, p * here) for here in (True, times >= 6 - change, times < change))
    assert ddml.closure_test(closed).advice == []
    assert "suggest additions." in ddml.closure_test(arrivals).advice[-1]
    assert "suggest losses." in ddml.closure_test(leavers).advice[-1]

    texts, tests = leavers.to_frame()["ch"], ddml.closure_test(leavers)
    marked = texts[texts.str[:3].str.contains("1") & (texts.str[:2].str.contains("1") | (texts.str[2] == "1"))]
    table = pd.crosstab(marked.str[2], marked.str[3:].str.contains("1"))
    found = tests.components.set_index(["test", "time"])["statistic"]["NM vs JS", 3]
    assert found == pytest.approx(chi2_contingency(table, correction=False).statistic)


def test_closure_holds_its_level_with_losses():
    rng = np.random.default_rng(0)
    tests = [
        ddml.closure_test(closed_study(rng, np.tile([0.2, 0.4, 0.3, 0.4, 0.2], (300, 1)), loss=0.1)) for _ in range(60)
    ]
    assert sum(test.statistic for test in tests) / sum(test.df for test in tests) == pytest.approx(1, abs=0.25)


def test_closure_by_group_and_its_refusals(mice):
    apart = [ddml.closure_test(mice.subset(f"sex == '{sex}'")) for sex in "FM"]
    assert ddml.closure_test(mice, by="sex").statistic == pytest.approx(sum(test.statistic for test in apart))
    with pytest.raises(ddml.ModelError, match="three occasions"):
        ddml.closure_test(histories({"11": 10, "10": 20, "01": 15}))
    with pytest.raises(ddml.ModelError, match="same dots"):
        ddml.closure_test(histories({"1.1": 10, "110": 20}))


def test_the_report_averages_the_usual_set_and_its_code_repeats_it(pooled, tmp_path, capsys):
    pooled.to_frame().to_csv(path := tmp_path / "mice.csv", index=False)
    assert main(["analyze", str(path), "--closed", "--json", "--report", str(tmp_path / "out.html")]) == 0
    report = json.loads(capsys.readouterr().out)
    assert {row["model"] for row in report["models"]} | set(report["left_out"]) == {
        *("M0", "Mt", "Mb", "Mh", "Mtb", "Mth", "Mbh", "Mtbh")
    }
    (size,) = report["estimates"]["N"]
    assert "h" in report["best_model"]
    assert size["lower"] < 400 < size["upper"]
    names = {}
    exec(unescape(re.search("<code>(.*)</code>", (tmp_path / "out.html").read_text(), re.DOTALL)[1]), names)
    assert names["models"].average("N")["estimate"][0] == pytest.approx(size["estimate"])


@pytest.mark.parametrize(
    ("rows", "words"),
    [
        ("111,9,a\n110,4,a\n011,5,b\n101,3,b\n100,1,a\n", "14 animals of site a (95% interval 14 to"),
        ("100,5,a\n010,9,a\n001,12,a\n", "No closed model could"),
    ],
)
def test_the_report_of_poor_data_says_what_it_can(rows, words, tmp_path, capsys):
    (path := tmp_path / "few.csv").write_text("ch,freq,site\n" + rows)
    assert main(["analyze", str(path), "--closed"]) == 0
    assert words in " ".join(capsys.readouterr().out.split())


def test_the_bootstrap_of_the_animals_missed_agrees_with_that_of_the_size():
    caught = np.random.default_rng(0).random((300, 4)) < 0.45
    fit = ddml.Closed(ddml.Histories.from_matrix(caught[caught.any(axis=1)] * 1)).fit()
    missed, size = (fit.estimates(name, method="bootstrap", n_boot=79, seed=1).iloc[0] for name in ("f0", "N"))
    assert missed["upper"] - missed["lower"] == pytest.approx(size["upper"] - size["lower"], rel=0.15)
