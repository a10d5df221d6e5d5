"""No output replaces an input, and no work is lost."""

import errno
import gzip
import io
import json
import os
import signal
import subprocess
import sys
from pathlib import Path

import matplotlib
import pandas as pd
import pytest

import ddml
from ddml.cli.main import main
from tests.conftest import histories

ROOT = Path(__file__).parents[1]
PLAN = {"n_occasions": 6, "n_marked": 50, "p": 0.8, "slope": 0, "n_sets": 1, "n_boot": 19, "seed": 1}
COMMANDS = [("fit", "--save"), ("analyze", "--report")]
# Estimates on a boundary would make each analysis slow.
BIRDS = {"111": 31, "110": 58, "101": 30, "100": 181, "011": 55, "010": 152, "001": 214}
SPELLINGS = ["same", "absolute", "dots", "home", "symlink", "linked folder", "hard link", "case"]
posix_only = pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals and devices")


@pytest.fixture
def file(tmp_path, monkeypatch):
    """ddml wrote it, so only having been read sets it apart from an earlier output."""
    monkeypatch.chdir(tmp_path)
    # In a new home, matplotlib would search for fonts again, and leave its folders there.
    monkeypatch.setenv("MPLCONFIGDIR", matplotlib.get_cachedir())
    for variable in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(variable, str(tmp_path))
    histories(BIRDS).to_inp("birds.inp")
    return Path("birds.inp")


@pytest.fixture(scope="module")
def writers(birds):
    models = ddml.fit_set(ddml.CJS, birds, phi=["~1", "~sex"])
    return {
        "fit": models.best.save,
        "set": models.save,
        "jolly_seber": ddml.JollySeber(birds).fit().save,
        "csv": models.to_csv,
        "inp": birds.subset("sex == 'F'").to_inp,
        "power": lambda path: ddml.power(**PLAN, file=path),
    }


def spelled(file, spelling):
    Path("folder").mkdir()
    match spelling:
        case "symlink":
            Path("other").symlink_to(file)
        case "hard link":
            Path("other").hardlink_to(file)
        case "linked folder":
            Path("folder/up").symlink_to(Path.cwd())
        case "case" if not Path(file.name.upper()).exists():
            pytest.skip("this file system tells letter cases apart")
    paths = {"same": file, "absolute": file.resolve(), "dots": f"folder/../{file}", "home": f"~/{file}"}
    return str((paths | {"linked folder": f"folder/up/{file}", "case": file.name.upper()}).get(spelling, "other"))


def fill_the_disk(monkeypatch):
    def full(descriptor):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr("os.fsync", full)


def started(*arguments, **streams):
    streams = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE} | streams
    return subprocess.Popen(
        [sys.executable, *map(str, arguments)],
        env=os.environ | {"PYTHONPATH": str(ROOT)},
        text=True,
        start_new_session=True,
        # A test run in the background would pass on that it ignores Ctrl-C.
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
        **streams,
    )


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_no_writer_replaces_a_file_that_was_read(file, writers, spelling):
    before, path = file.read_bytes(), spelled(file, spelling)
    ddml.read(file)
    for write in writers.values():
        with pytest.raises(ddml.DataError, match="it is the data file"):
            write(path)
    assert file.read_bytes() == before


@pytest.mark.parametrize("spelling", SPELLINGS)
@pytest.mark.parametrize(("command", "flag"), COMMANDS)
def test_no_flag_replaces_the_data_file(file, capsys, spelling, command, flag):
    before = file.read_bytes()
    assert main([command, str(file), flag, spelled(file, spelling)]) == 2
    output = capsys.readouterr()
    assert (output.out, file.read_bytes()) == ("", before)
    assert f"{flag}: Cannot save" in output.err
    assert "it is the data file" in output.err


def test_save_spares_the_table_of_abundance(file, capsys):
    Path("counts.csv").write_text(table := "time,count\n1,60\n2,66\n3,70\n")
    assert main(["fit", str(file), "--model", "joint-pradel", "--abundance", "counts.csv", "--save", "counts.csv"]) == 2
    assert "another input" in capsys.readouterr().err
    assert Path("counts.csv").read_text() == table


@pytest.mark.parametrize("mode", ["r", "rb"])
def test_a_file_that_was_read_while_open_is_spared(file, writers, mode):
    with open(file, mode) as opened:
        ddml.read(opened)
    with pytest.raises(ddml.DataError, match="it is the data file"):
        writers["inp"](file)


def test_a_file_is_spared_after_it_is_edited_or_renamed(file, writers):
    ddml.read(file)
    file.rename("renamed.inp")
    file.write_text(Path("renamed.inp").read_text() + "110 1;\n")
    for path in (file, "renamed.inp"):
        with pytest.raises(ddml.DataError, match="it is the data file"):
            writers["inp"](path)


@pytest.mark.parametrize("name", ["a.csv", "a.xlsx", "a.json", "a.csv.gz", "a.inp"])
def test_data_that_another_program_read_are_spared(birds, writers, tmp_path, name):
    frame, workbook = birds.to_frame(), io.BytesIO()
    frame.to_excel(workbook)
    text = {"a.json": frame.to_json(), "a.inp": "101 1; 110 2;"}.get(name, frame.to_csv()).encode()
    (path := tmp_path / name).write_bytes(
        {"a.xlsx": workbook.getvalue(), "a.csv.gz": gzip.compress(text)}.get(name, text)
    )
    before = path.read_bytes()
    for write in writers.values():
        with pytest.raises(ddml.DataError, match="may be data"):
            write(path)
    assert path.read_bytes() == before


def test_an_output_replaces_an_empty_file_and_its_own_kind(birds, few, writers, tmp_path):
    models = ddml.fit_set(ddml.CJS, birds, phi=["~1"])
    for kind, other in {"fit": models.save, "csv": models.to_csv, "inp": few.to_inp}.items():
        (path := tmp_path / kind).touch()
        writers[kind](path)
        before = path.read_bytes()
        other(path)
        assert path.read_bytes() != before
    ddml.load(tmp_path / "fit").with_c_hat(2).save(tmp_path / "fit")
    assert ddml.load(tmp_path / "fit").c_hat == 2
    with pytest.raises(ddml.DataError, match="no table of models"):
        writers["csv"](tmp_path / "fit")


def test_the_name_of_a_deleted_input_is_free_again(file, few, writers):
    ddml.read(file)
    file.unlink()
    few.to_inp(file)
    assert ddml.read(file, **writers["inp"](file)).groups == ["sex"]


def test_the_home_folder_is_understood(file, writers):
    writers["fit"]("~/fit.json")
    assert ddml.load("~/fit.json").llf == ddml.load("fit.json").llf


@posix_only
def test_a_pipe_is_written_to_and_not_replaced(writers, tmp_path):
    os.mkfifo(pipe := tmp_path / "pipe")
    with open(os.open(pipe, os.O_RDONLY | os.O_NONBLOCK)) as reader:
        writers["csv"](pipe)
        assert reader.read().startswith("model,n_params")
    assert pipe.is_fifo()


@pytest.mark.parametrize(
    ("path", "message"),
    [("no/out", "there is no folder"), (".", "it is a folder"), ("new/", "it is a folder"), ("x" * 300, "too long")],
)
def test_a_path_that_cannot_be_written_is_refused_before_the_work(file, writers, capsys, path, message):
    for command, flag in COMMANDS:
        assert main([command, "not even read.csv", flag, path]) == 2
        assert message in capsys.readouterr().err
    for write in writers.values():
        with pytest.raises(ddml.DataError, match=message):
            write(path)
    assert os.listdir() == [file.name]


def test_so_is_one_without_rights(file, capsys, monkeypatch):
    def forbidden(*args, **kwargs):
        raise PermissionError(errno.EACCES, "Permission denied")

    # Modes would not stop an administrator who runs the tests.
    Path("locked.json").touch()
    monkeypatch.setattr(Path, "touch", forbidden)
    monkeypatch.setattr("os.access", lambda path, mode: False)
    for path, message in {"new.json": "Permission denied", "locked.json": "read-only"}.items():
        assert main(["fit", "not even read.csv", "--save", path]) == 2
        assert message in capsys.readouterr().err


@pytest.mark.parametrize(("command", "flag"), COMMANDS)
def test_results_are_printed_when_the_write_fails(file, capsys, monkeypatch, command, flag):
    fill_the_disk(monkeypatch)
    assert main([command, str(file), flag, "out"]) == 2
    output = capsys.readouterr()
    assert "AICc" in output.out
    assert "Saved to" not in output.out
    assert "The report is in" not in output.out
    assert "No space left on device" in output.err
    assert main([command, str(file), flag, "out", "--json"]) == 2
    report = json.loads(capsys.readouterr().out)
    assert "phi" in report["estimates"]
    assert "No space left" in report["warnings"][-1]["message"]
    assert os.listdir() == [file.name]


def test_a_power_study_outlives_its_file(tmp_path, monkeypatch):
    first = ddml.power(**PLAN, file=tmp_path / "power")
    fill_the_disk(monkeypatch)
    with pytest.warns(ddml.DataWarning, match="The study goes on"):
        longer = ddml.power(**PLAN | {"n_sets": 3}, file=tmp_path / "power")
    pd.testing.assert_frame_equal(longer.replicates[:1], first.replicates)
    assert len(longer.replicates) == 3


@posix_only
@pytest.mark.parametrize(
    "flags", [["fit", "--save", "out"], ["analyze", "--report", "out"], ["describe"], ["fit", "-h"]]
)
@pytest.mark.slow
def test_a_closed_pipe_ends_quietly_and_the_file_is_still_written(file, flags):
    reader, writer = os.pipe()
    os.close(reader)
    with started("-m", "ddml", *flags, file, stdout=writer) as run:
        os.close(writer)
        assert (run.communicate()[1], run.returncode) == ("", 141)
    assert Path("out").exists() == ("out" in flags)


@posix_only
def test_ctrl_c_ends_the_work_quietly():
    with started("-m", "ddml", "demo", "--n-boot", 9999) as run:
        run.stdout.readline()
        run.send_signal(signal.SIGINT)
        assert (run.communicate()[1], run.returncode) == ("", 130)


@posix_only
@pytest.mark.parametrize("command", [["-m", "ddml"], ["bin/ddml"]])
def test_ctrl_c_ends_the_imports_quietly(file, command):
    Path("bin").mkdir()
    Path("bin/ddml").write_text("import sys\nfrom ddml.cli.main import main\nsys.exit(main())\n")
    with started("-X", "importtime", *command, "demo") as run:
        next(line for line in run.stderr if "numpy" in line)
        run.send_signal(signal.SIGINT)
        assert [line for line in run.stderr if not line.startswith("import time")] == []
        assert run.wait() == 130


def test_ctrl_c_during_a_save_leaves_the_old_file(file, writers, monkeypatch):
    def interrupt(descriptor):
        raise KeyboardInterrupt

    writers["fit"]("fit.json")
    before = Path("fit.json").read_bytes()
    monkeypatch.setattr("os.fsync", interrupt)
    assert main(["fit", str(file), "--save", "fit.json"]) == 130
    assert (sorted(os.listdir()), Path("fit.json").read_bytes()) == ([file.name, "fit.json"], before)


@posix_only
@pytest.mark.slow
def test_workers_leave_ctrl_c_to_the_program():
    backends = ["loky", "multiprocessing", "threading"]
    program = f"""
import signal, sys, time, joblib
from ddml.inference.parallel import as_finished
for backend in {backends}:
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    try:
        with joblib.parallel_config(backend):
            for _ in as_finished(time.sleep, [0.05] * 2000, 2, "", batch=1):
                print(backend, flush=True)
        sys.exit(backend + " was not interrupted")
    except KeyboardInterrupt:
        pass
sys.exit(130)
"""
    with started("-c", program) as run:
        for backend in backends:
            assert backend + "\n" in run.stdout, run.stderr.read()
            os.killpg(run.pid, signal.SIGINT)
        assert (run.communicate()[1], run.returncode) == ("", 130)
