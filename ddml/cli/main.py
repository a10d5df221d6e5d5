"""From parsed flags to a report."""

import argparse
import inspect
import io
import os
import sys
from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any

from ddml import __version__
from ddml.cli.flags import FORMULAS, MODELS, given, parser, reading_options
from ddml.data.files import write_atomically
from ddml.data.histories import Histories
from ddml.data.reading.files import read_table
from ddml.data.reading.read import read
from ddml.data.sample import load_sample
from ddml.density.joint import JointPradel
from ddml.errors import DataError, ModelError, listing
from ddml.models.jolly_seber import JollySeber
from ddml.report.analysis import analyze
from ddml.report.page import html_page
from ddml.report.sections import Section, as_json
from ddml.report.single_fit import report_data, report_fit

_DEMO = (
    "A simulated sample: no real animal is in it. In the simulation, the logit of survival falls by 0.005 "
    "for each further animal, capture probability is 0.6, and the sexes do not differ."
)
_OF_SOME = ("counts", "abundance", "growth", "distribution", "resighting", "unobservable", "young")
_OF_MODEL = (*FORMULAS, "time_covariates", "fixed", "links", "form", "reference", "by", *_OF_SOME)
_OF_FIT = ("reml", "cov_type", "c_hat")


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command. The exit status is 2 for bad input."""
    options = parser().parse_args(argv)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        _run(options)
    except (DataError, ModelError) as error:
        print(f"ddml: error: {error}", file=sys.stderr)
        return 2
    except BrokenPipeError:
        # The reader, such as `head`, has left. Keep Python's last flush from failing too.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    return 0


def _run(options: argparse.Namespace) -> None:
    report, sections = getattr(options, "report", None), list[Section]()
    if report is not None:
        _check_report_path(Path(report), getattr(options, "file", None))
    for section in _sections(options):
        if not options.json:
            print("\n" * bool(sections) + str(section), flush=True)
        sections.append(section)
    if report is not None:
        write_atomically(report, _page(options, sections))
    if options.json:
        print(as_json(sections, {"ddml_version": __version__, "command": options.command}), flush=True)
    elif report is not None:
        print(f"\nThe report is in {report}.")


def _check_report_path(path: Path, source: str | None) -> None:
    """Before minutes of work."""
    if path.is_dir() or not path.parent.is_dir():
        raise DataError(f"--report: cannot write {path}. Give a file's name in a folder that exists.")
    if source and path.exists() and Path(source).exists() and path.samefile(source):
        raise DataError(f"--report: {path} is the data file. Choose another name.")


def _page(options: argparse.Namespace, sections: list[Section]) -> str:
    if options.command == "demo":
        return html_page(sections, "A simulated sample", "ddml.load_sample()", options.seed)
    arguments = [repr(options.file), *(f"{name}={value!r}" for name, value in reading_options(options).items())]
    return html_page(sections, Path(options.file).name, f"ddml.read({', '.join(arguments)})", options.seed)


def _sections(options: argparse.Namespace) -> Iterator[Section]:
    if options.command == "demo":
        return analyze(load_sample, _DEMO, options.n_boot, options.seed)
    load = partial(read, options.file, **reading_options(options))
    source = f"Read from {options.file}"
    if options.command == "describe":
        return report_data(load, source)
    if options.command == "analyze":
        return analyze(load, source, options.n_boot, options.seed)
    intervals = {"method": options.ci, "n_boot": options.n_boot, "seed": options.seed}
    return report_fit(load, source, partial(_fitted, options), options.estimates, intervals, options.save)


def _fitted(options: argparse.Namespace, data: Histories) -> Any:
    model, of_model, of_fit = MODELS[options.model], given(options, _OF_MODEL), given(options, _OF_FIT)
    arguments = inspect.signature(model.__init__).parameters
    known = [*arguments, *(() if model is JollySeber else _OF_FIT)]
    if unknown := [name for name in of_model | of_fit if name not in known]:
        flags = [f"--{name}" for name in known if name in (*FORMULAS, "by")]
        raise ModelError(
            f"{model.__name__} has no option {unknown[0]}. Leave it out; the model takes {listing(flags)}."
        )
    for name, argument in arguments.items():
        if argument.kind == argument.KEYWORD_ONLY and argument.default is argument.empty and name not in of_model:
            raise ModelError(f"{model.__name__} needs --{name}.")
    if of_model.get("f0", "").lower() == "none":
        of_model["f0"] = None
    if model is JointPradel:
        of_model["abundance"] = read_table(of_model["abundance"], encoding=options.encoding)
    c_hat = of_fit.pop("c_hat", None)
    fit = model(data, **of_model).fit(**of_fit)
    return fit if c_hat is None else fit.with_c_hat(c_hat)
