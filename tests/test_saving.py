"""Saved fits."""

import json
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import ddml
from ddml.results.saving import FORMAT_VERSION
from tests.saved.write_samples import figures, samples

SAVED = Path(__file__).parent / "saved"


@pytest.fixture(scope="module")
def results():
    return samples()


@pytest.fixture
def path(results, tmp_path):
    results["cjs"].save(tmp_path / "fit.json")
    return tmp_path / "fit.json"


def edited(path, change):
    document = json.loads(path.read_text())
    change(document)
    path.write_text(json.dumps(document))
    return path


@pytest.mark.parametrize(
    "file", sorted(SAVED.glob("format_*/*.json")), ids=lambda file: f"{file.parent.name}-{file.stem}"
)
def test_files_of_every_format_version_open_whole(file, monkeypatch):
    # The figures were recorded with the delta method's errors of single years, which are now widened on top.
    monkeypatch.setattr("ddml.core.levels._MOST_LEVELS", 0)
    expected = json.loads(file.with_suffix(".expected").read_text())
    np.testing.assert_allclose(figures(ddml.load(file)), expected, rtol=1e-3, atol=1e-6)


def test_each_format_version_has_samples(results):
    assert {file.stem for file in (SAVED / f"format_{FORMAT_VERSION}").glob("*.json")} == set(results)
    assert len(list(SAVED.glob("format_*"))) == FORMAT_VERSION


def test_everything_comes_back_from_a_file_or_a_pickle(results, tmp_path):
    for original in results.values():
        original.save(tmp_path / "a.json")
        for back in (ddml.load(tmp_path / "a.json"), pickle.loads(pickle.dumps(original))):
            np.testing.assert_allclose(figures(back), figures(original), rtol=1e-4, atol=1e-9)
            assert type(back) is type(original)
            assert repr(back) == repr(original)


def test_a_loaded_fit_has_its_data_and_goes_on_working(results, path):
    fit, back = results["cjs"], ddml.load(path)
    frames = [fitted.model.histories.to_frame().drop(columns="note") for fitted in (fit, back)]
    pd.testing.assert_frame_equal(*frames, check_dtype=False)
    assert str(back.summary()) == str(fit.summary())
    assert back.model.fit().llf == pytest.approx(fit.llf)
    with pytest.warns(ddml.ReliabilityWarning, match="one model"):
        assert len(ddml.compare([fit, back])) == 2
    pd.testing.assert_series_equal(back.simulate(seed=1).to_frame()["ch"], fit.simulate(seed=1).to_frame()["ch"])


def test_options_are_saved_as_they_were_when_the_model_was_made(birds, tmp_path):
    rain, fixed = np.array([3.0, 1, 4, 1, 5]), {"p": {"time == 2002": 0.5}}
    fit = ddml.CJS(data=birds, phi="~rain", time_covariates={"rain": rain}, fixed=fixed).fit()
    rain[0], fixed["p"]["time == 2002"] = 99, 0.9
    fit.save(tmp_path / "a.json")
    pd.testing.assert_frame_equal(ddml.load(tmp_path / "a.json").estimates("phi"), fit.estimates("phi"))


def test_a_failed_save_leaves_the_old_file(results, path, monkeypatch):
    before = path.read_bytes()

    def full(descriptor):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr("os.fsync", full)
    with pytest.raises(ddml.DataError, match="No space left"):
        results["popan"].save(path)
    assert path.read_bytes() == before
    assert list(path.parent.iterdir()) == [path]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda file: file.update(format_version=FORMAT_VERSION + 1), "newer ddml.*Upgrade"),
        (lambda file: file.pop("format"), "not written by ddml"),
        (lambda file: file.pop("params"), "damaged"),
        (lambda file: file["params"].pop("p.rain"), "its coefficients are"),
        (lambda file: file.update(model="os.system"), "a model of your own"),
        (lambda file: file.update(model="load"), "does not know"),
        (lambda file: file["options"].update(p="~I(__import__('os').getpid())"), "no function '__import__'"),
    ],
)
def test_other_files_are_refused(path, change, message):
    with pytest.raises((ddml.DataError, ddml.ModelError), match=message):
        ddml.load(edited(path, change))


def test_cut_pickled_and_missing_files_are_refused(results, path):
    for content in (path.read_bytes()[:500], pickle.dumps(results["cjs"]), b"", b"[1]"):
        path.write_bytes(content)
        with pytest.raises(ddml.DataError, match="fit.json"):
            ddml.load(path)
    with pytest.raises(ddml.DataError, match="Cannot open"):
        ddml.load(path.with_name("other.json"))


def test_estimates_that_no_longer_fit_their_data_warn(path):
    with pytest.warns(ddml.ReliabilityWarning, match="has changed since"):
        ddml.load(edited(path, lambda file: file["params"].update({"p.rain": 0.2})))
