"""The ddml command."""

import argparse
import io
import os
import sys
from collections.abc import Callable, Iterator, Sequence
from typing import Any

from ddml import __version__
from ddml.data.reading.read import read
from ddml.data.sample import load_sample
from ddml.errors import DataError, ModelError
from ddml.report.analysis import analyze
from ddml.report.sections import Section

_DEMO = (
    "A simulated sample: no real animal is in it. In the simulation, the logit of survival falls by 0.005 "
    "for each further animal, capture probability is 0.6, and the sexes do not differ."
)


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command. The exit status is 2 for bad input."""
    options = _parser().parse_args(argv)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        for position, section in enumerate(_sections(options)):
            print("\n" * bool(position) + str(section), flush=True)
    except (DataError, ModelError) as error:
        print(f"ddml: error: {error}", file=sys.stderr)
        return 2
    except BrokenPipeError:
        # The reader, such as `head`, has left. Keep Python's last flush from failing too.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    return 0


def _sections(options: argparse.Namespace) -> Iterator[Section]:
    if options.command == "demo":
        return analyze(load_sample, _DEMO, options.n_boot, options.seed)
    reading = {name: getattr(options, name) for name in ("covariates", "intervals", "begin_time", "encoding")}
    return analyze(
        lambda: read(options.file, groups=_groups(options.groups), **reading),
        f"Read from {options.file}",
        options.n_boot,
        options.seed,
    )


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="ddml", description="Maximum-likelihood models for marked animals.", allow_abbrev=False
    )
    parser.add_argument("--version", action="version", version=f"ddml {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)
    _add_test_options(commands.add_parser("demo", help="analyse a simulated sample", allow_abbrev=False), n_boot=99)
    about = "rank Pradel models, estimate survival, growth and abundance, and test for density dependence"
    command = commands.add_parser("analyze", help=about, description=about, allow_abbrev=False)
    command.add_argument("file", metavar="FILE", help="a MARK .inp file, or a table with a column 'ch'")
    command.add_argument(
        "--groups",
        action="append",
        metavar="NAME[=A,B]",
        help="for a .inp file, a label for each column of frequencies, as in sex=Male,Female; for a table, "
        "the columns to group by. May be repeated",
    )
    command.add_argument("--covariates", type=_names, metavar="X,Y", help="the numbers after a .inp file's frequencies")
    command.add_argument("--intervals", type=_numbers, metavar="1,1,2", help="the time from each occasion to the next")
    command.add_argument("--begin-time", type=float, metavar="TIME", help="the time of the first occasion (default: 1)")
    command.add_argument("--encoding", metavar="NAME", help="the file's code page, if it is not Unicode")
    _add_test_options(command, n_boot=499)
    return parser


def _add_test_options(command: argparse.ArgumentParser, n_boot: int) -> None:
    command.add_argument(
        "--n-boot",
        type=_at_least(19),
        default=n_boot,
        metavar="N",
        help="resamples for the density test (default: %(default)s)",
    )
    command.add_argument("--seed", type=_at_least(0), default=1, help="the seed of those resamples (default: 1)")


def _at_least(least: int) -> Callable[[str], int]:
    def convert(text: str) -> int:
        if not text.isdecimal() or int(text) < least:
            raise argparse.ArgumentTypeError(f"{text!r} is not a whole number of at least {least}")
        return int(text)

    return convert


def _names(text: str) -> list[str]:
    return [name.strip() for name in text.split(",")]


def _numbers(text: str) -> list[float]:
    try:
        return [float(part) for part in text.split(",")]
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not a list of numbers. Write it like 1,1,2.5") from None


def _groups(flags: list[str] | None) -> Any:
    if flags is None:
        return None
    if not any("=" in flag for flag in flags):
        return [name for flag in flags for name in _names(flag) if name]
    groups = {}
    for flag in flags:
        name, _, levels = (part.strip() for part in flag.partition("="))
        if not name or not all(_names(levels)) or name in groups:
            raise DataError(f"--groups {flag}: give each name once, with its levels, as in --groups sex=Male,Female.")
        groups[name] = _names(levels)
    return groups
