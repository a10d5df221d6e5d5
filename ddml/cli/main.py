"""From parsed flags to a report."""

import argparse
import inspect
import io
import sys
from collections.abc import Iterator, Sequence
from contextlib import redirect_stderr, redirect_stdout
from functools import partial
from pathlib import Path
from typing import Any

from ddml.cli.flags import FORMULAS, MODELS, given, parser, reading_options
from ddml.cli.printer import Printer
from ddml.data.files import REPORT, SAVED_FIT, checked_output, record_input, write_atomically
from ddml.data.histories import Histories
from ddml.data.read import read
from ddml.data.reading.files import read_table
from ddml.data.sample import load_sample
from ddml.errors import DataError, ModelError, listing
from ddml.escaping import printable
from ddml.inference.resampling import check_resamples
from ddml.interrupts import INTERRUPTED
from ddml.models.density.joint import JointPradel
from ddml.models.open.jolly_seber import JollySeber
from ddml.report.analysis import analyze
from ddml.report.closed import analyze_closed
from ddml.report.page import html_page
from ddml.report.sections import Section, as_json
from ddml.report.single_fit import FORMAT_OF_MODEL, of_captures_only, report_data, report_fit
from ddml.version import VERSION

_DEMO = (
    "A simulated sample: no real animal is in it. In the simulation, the logit of survival falls by 0.005 "
    "for each further animal, capture probability is 0.6, and the sexes do not differ."
)
_OF_SOME = (
    "counts",
    "abundance",
    "growth",
    "distribution",
    "resighting",
    "lifelong",
    "unobservable",
    "young",
    "confirmed",
    "count_error",
)
_OF_MODEL = (*FORMULAS, "time_covariates", "fixed", "links", "form", "reference", "by", *_OF_SOME)
_OF_FIT = ("reml", "cov_type", "c_hat")
_INPUT_FILES = ("file", "abundance", "visits")
_OUTPUT_FILES = {"save": SAVED_FIT, "report": REPORT}
_BAD_INPUT, _CLOSED_PIPE = 2, 141


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command. The exit status is 2 for bad input, 130 after Ctrl-C, and 141 if the output's reader has left."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    out, errors = Printer(sys.stdout), Printer(sys.stderr)
    try:
        _run(_parsed(argv, out, errors), out)
    except (DataError, ModelError) as error:
        errors.print(f"ddml: error: {error}")
        return _BAD_INPUT
    except KeyboardInterrupt:
        return INTERRUPTED
    if out.failure is None:
        return 0
    if isinstance(out.failure, BrokenPipeError):
        return _CLOSED_PIPE
    errors.print(f"ddml: error: Cannot write the output: {out.failure.strerror}. Send it somewhere else.")
    return _BAD_INPUT


def _parsed(argv: Sequence[str] | None, out: Printer, errors: Printer) -> argparse.Namespace:
    """Argparse would repeat a bad argument as it is, control codes and all."""
    with redirect_stdout(io.StringIO()) as answer, redirect_stderr(io.StringIO()) as complaint:
        try:
            return parser().parse_args(argv)
        except SystemExit as ending:
            status = ending.code
    out.print(answer.getvalue(), end="")
    errors.print(complaint.getvalue(), end="")
    raise SystemExit(_CLOSED_PIPE if isinstance(out.failure, BrokenPipeError) else status)


def _run(options: argparse.Namespace, out: Printer) -> None:
    _check_outputs(options)
    if "n_boot" in options:
        check_resamples(options.n_boot)
    report, sections = getattr(options, "report", None), list[Section]()
    for section in _sections(options):
        if not options.json:
            out.print("\n" * bool(sections) + str(section))
        # A reader such as `head` may leave, but the page is still wanted.
        if out.failure and report is None and not getattr(options, "save", None):
            return
        sections.append(section)
    if report is not None:
        sections[-1].write(partial(write_atomically, report, _page(options, sections)))
    failed_write = sections[-1].failed_write
    if options.json:
        out.print(as_json(sections, {"ddml_version": VERSION, "command": options.command}))
    elif report is not None and failed_write is None:
        out.print(f"\nThe report is in {printable(report)}.")
    if failed_write is not None:
        raise DataError(f"{failed_write} The results were printed, but are in no file.")


def _check_outputs(options: argparse.Namespace) -> None:
    """Before minutes of work."""
    for name in _INPUT_FILES:
        record_input(getattr(options, name, None))
    for name, kind in _OUTPUT_FILES.items():
        if (path := getattr(options, name, None)) is not None:
            try:
                checked_output(path, kind)
            except DataError as error:
                raise DataError(f"--{name}: {error}") from None


def _page(options: argparse.Namespace, sections: list[Section]) -> str:
    if options.command == "demo":
        return html_page(sections, "A simulated sample", "ddml.load_sample()", options.seed)
    arguments = [repr(options.file), *(f"{name}={value!r}" for name, value in reading_options(options).items())]
    return html_page(sections, Path(options.file).name, f"ddml.read({', '.join(arguments)})", options.seed)


def _sections(options: argparse.Namespace) -> Iterator[Section]:
    if options.command == "demo":
        return analyze(load_sample, _DEMO, options.n_boot, options.seed)
    implied: dict[str, Any] = {"format": FORMAT_OF_MODEL.get(getattr(options, "model", ""))}
    load = partial(read, options.file, **implied | reading_options(options))
    source = f"Read from {options.file}"
    if options.command == "describe":
        return report_data(load, source)
    if options.command == "analyze" and options.closed:
        return of_captures_only(partial(analyze_closed, source=source), load, source, is_confirmed=True)
    if options.command == "analyze":
        n_boot = options.n_boot if "chose_n_boot" in options else None
        analysis = partial(analyze, source=source, n_boot=n_boot, seed=options.seed, site=options.site)
        return of_captures_only(analysis, load, source, is_confirmed=options.intervals is not None)
    intervals = {"method": options.ci, "n_boot": options.n_boot, "seed": options.seed}
    return report_fit(
        load, source, partial(_fitted, options), options.estimates, intervals, options.save, options.success
    )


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
