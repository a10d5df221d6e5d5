"""The commands and their flags."""

import argparse
import re
from collections.abc import Callable, Sequence
from typing import Any

from ddml.data.reading.sources import FORMATS
from ddml.errors import DataError
from ddml.likelihoods.abundance import OF_COUNTS, OF_ESTIMATES
from ddml.loading import MODELS as ALL_MODELS
from ddml.models.open.jolly_seber import JollySeber
from ddml.results.intervals.methods import METHODS
from ddml.version import VERSION

# The others take several tables, and so need a script.
LIKELIHOOD_MODELS = {name: model for name, model in ALL_MODELS.items() if name not in ("IPM", "DensitySCR")}
MODELS: dict[str, Any] = {
    re.sub(r"(?<=[a-z])(?=[A-Z])", "-", model.__name__).lower(): model
    for model in (*LIKELIHOOD_MODELS.values(), JollySeber)
}
FORMULAS = (
    *("phi", "p", "pi", "lam", "gamma", "f", "eta", "pent", "N", "beta", "exponent", "lam_abundance"),
    *("c", "leave", "stay_away", "f0", "psi", "origin", "transient", "omega", "lam_first"),
    *("S", "r", "R", "R_prime", "F", "F_prime"),
)
COLUMNS = {
    "history": "histories",
    "id": "the animals' ids",
    "secondary": "occasions within the periods of a robust design",
    "state": "states",
    "lost": "losses on capture",
    "caught": "1 for the rows that are captures",
    "freq": "counts of animals, if it is not called freq",
    "site": "sites, with one row a capture",
    "confirm_by": "visits, two of which in an animal's first occasion confirm it as a resident",
    "start": "the time at which each animal or nest was marked or found",
    "last_alive": "the last time at which each nest was active",
    "end": "the time of each one's last check, or of its being found dead",
    "fate": "1 for a death or a failure, with one row an animal or nest",
}
_OF_FILES = ("period", "occasions", "blank", "dayfirst", "sheet", "encoding", "where", "missing_ids", "unit", "format")
_OF_READING = ("covariates", "intervals", "begin_time", "initial_age", "time", "visits", *COLUMNS, *_OF_FILES)


class _Collect(argparse.Action):
    """Gathers a repeated NAME=VALUE flag into a dict. `const` converts each value."""

    def __call__(self, parser: Any, namespace: argparse.Namespace, text: Any, flag: str | None = None) -> None:
        name, _, value = (part.strip() for part in text.partition("="))
        found = getattr(namespace, self.dest) or {}
        if not name or not value or name in found:
            raise argparse.ArgumentError(self, f"give each name once, as in {self.metavar}")
        try:
            setattr(namespace, self.dest, found | {name: self.const(value)})
        except argparse.ArgumentTypeError as error:
            raise argparse.ArgumentError(self, str(error)) from None


class _Chosen(argparse.Action):
    """Also notes that the user chose the value."""

    def __call__(self, parser: Any, namespace: argparse.Namespace, value: Any, flag: str | None = None) -> None:
        vars(namespace).update({self.dest: value, f"chose_{self.dest}": True})


class _Fix(argparse.Action):
    def __call__(self, parser: Any, namespace: argparse.Namespace, values: Any, flag: str | None = None) -> None:
        name, query, value = values
        namespace.fixed = namespace.fixed or {}
        rules = namespace.fixed.setdefault(name, {})
        if query in rules or not re.fullmatch(r"\d*\.?\d+\.?(e-?\d+)?", value):
            raise argparse.ArgumentError(self, "give each query once with a number, as in --fix p 'time == 3' 1")
        rules[query] = float(value)


def parser() -> argparse.ArgumentParser:
    top = argparse.ArgumentParser(
        prog="ddml", description="Maximum-likelihood models for marked animals.", allow_abbrev=False
    )
    top.add_argument("--version", action="version", version=f"ddml {VERSION}")
    commands = top.add_subparsers(dest="command", required=True)

    def command(name: str, about: str, n_boot: int) -> argparse.ArgumentParser:
        added = commands.add_parser(name, help=about, description=about, allow_abbrev=False)
        added.add_argument("--json", action="store_true", help="print the report as one JSON object")
        added.add_argument(
            "--n-boot",
            type=_at_least(19),
            default=n_boot,
            metavar="N",
            action=_Chosen,
            help="bootstrap resamples (default: %(default)s"
            + ", or fewer for a large model" * (name == "analyze")
            + ")",
        )
        added.add_argument("--seed", type=_at_least(0), default=1, help="the seed of those resamples (default: 1)")
        return added

    describe = commands.add_parser("describe", help="show what is understood of a file", allow_abbrev=False)
    describe.add_argument("--json", action="store_true", help="print the report as one JSON object")
    _add_reading(describe)
    demo = command("demo", "analyse a simulated sample", 99)
    analyze = command("analyze", "rank Pradel models, estimate their rates, and test for density dependence", 499)
    for reporting in (demo, analyze):
        reporting.add_argument("--report", metavar="OUT.html", help="also write one self-contained page, with plots")
    analyze.add_argument("--closed", action="store_true", help="instead rank closed models, and average their N")
    _add_reading(analyze)
    fit = command("fit", "fit one model", 499)
    _add_reading(fit)
    _add_model(fit)
    return top


def _add_reading(command: argparse.ArgumentParser) -> None:
    command.add_argument("file", metavar="FILE", help="a MARK .inp file, delimited text or a .xlsx workbook")
    add = command.add_argument_group("reading the file").add_argument
    add(
        "--groups",
        action="append",
        metavar="NAME[=A,B]",
        help="for a .inp file, a label for each column of frequencies, as in sex=Male,Female; for a table, "
        "the columns to group by. May be repeated",
    )
    add("--covariates", type=_names, metavar="X,Y", help="the numbers after a .inp file's frequencies")
    add("--intervals", type=_numbers, metavar="1,1,2", help="the time from each occasion to the next")
    add("--begin-time", type=float, metavar="TIME", help="the time of the first occasion (default: 1)")
    add("--initial-age", type=_ages, metavar="chick=0,adult=1", help="each group's age at marking, or a column")
    for name, about in COLUMNS.items():
        add(f"--{name.replace('_', '-')}", metavar="COLUMN", help=f"the column of {about}")
    add("--visits", metavar="FILE", help="a table of the sites and times that were worked")
    add(
        "--time",
        type=_time,
        metavar="COLUMN",
        help="with one row a capture, the column of times or dates, or three as in year,month,day",
    )
    add(
        "--period",
        type=_period,
        metavar="year",
        help="year, month, day, a season (04-15:08-31), or seasons (1=FIRST:LAST,2=...)",
    )
    add(
        "--occasions", type=_names, metavar="A,B", help="the columns that are occasions, or the times that were sampled"
    )
    add("--blank", choices=["0", "."], help="whether an empty cell is not caught (0) or not sought (.)")
    add("--dayfirst", action=argparse.BooleanOptionalAction, help="whether 01/02/2001 is 1 February")
    add("--where", metavar="QUERY", help="the rows to keep, as in \"species == 'vole'\"")
    add("--missing-ids", type=_missing_ids, metavar="none,0", help="ids of no marked animal; '' is a blank, [] is none")
    add("--unit", choices=("day", "month", "year"), help="the unit of time, where the occasions are dates")
    add("--format", choices=FORMATS, help="the kind of file, if it does not show that")
    add("--sheet", metavar="NAME", help="the sheet of a workbook")
    add("--encoding", metavar="NAME", help="the file's code page, if it is not Unicode")


def _time(text: str) -> str | list[str]:
    return _names(text) if "," in text else text


def _missing_ids(text: str) -> list[str]:
    return [] if text.strip() == "[]" else _names(text)


def _period(text: str) -> Any:
    if "=" not in text:
        return tuple(text.split(":")) if ":" in text else text
    return {
        float(time): tuple(days.split(":")) for time, _, days in (season.partition("=") for season in text.split(","))
    }


def _add_model(command: argparse.ArgumentParser) -> None:
    add = command.add_argument_group("the model").add_argument
    add("--model", type=_model_name, choices=MODELS, default="cjs", help="(default: cjs)")
    for name in FORMULAS:
        add(
            f"--{name.replace('_', '-')}",
            metavar="FORMULA",
            help=f"the formula for {name}" + ", or none" * (name == "f0"),
        )
    again = "May be repeated"
    add(
        "--time-covariate", dest="time_covariates", action=_Collect, const=_numbers, metavar="flood=0,1,1,0", help=again
    )
    add(
        "--fix",
        dest="fixed",
        action=_Fix,
        nargs=3,
        metavar=("NAME", "QUERY", "VALUE"),
        help=f"True selects all rows. {again}",
    )
    add("--link", dest="links", action=_Collect, const=str, metavar="phi=sin", help=again)
    add("--counts", type=_counts, metavar="34,46,NA,93", help="the index, with a count for each occasion")
    add(
        "--abundance",
        metavar="FILE",
        help="for joint-pradel, a table with time and count, or time, estimate and se; for robust-pradel, conditional, "
        "free or linked",
    )
    add("--unobservable", type=_names, metavar="U,V", help="states in which no animal is caught")
    add("--young", type=_names, metavar="Y", help="the states of animals born in that period")
    add("--growth", choices=("shared", "separate", "density"), help="how abundance is tied to the histories")
    add("--distribution", choices=(*OF_ESTIMATES, *OF_COUNTS), help="that of the abundance data")
    add("--count-error", choices=("lognormal",), help="for count-index-pradel, take the counts as noisy")
    add("--resighting", action="store_true", default=None, help="unmarked animals were counted and not released")
    add("--confirmed", metavar="COLUMN", help="with --transient, the column that is 1 for known residents")
    add("--lifelong", action="store_true", default=None, help="in a robust design, classes of a mixture last for life")
    add("--form", choices=("log", "linear"), help="the scale of density")
    add("--reference", type=float, metavar="TIME", help="the time at which the index is 1")
    add("--by", type=_names, metavar="X,Y", help="the groups that Jolly-Seber estimates apart")
    add = command.add_argument_group("the results").add_argument
    add("--reml", action="store_true", default=None, help="estimate random effects by REML")
    add("--cov-type", choices=("nonrobust", "HC0"), help="HC0 gives sandwich errors")
    add("--c-hat", type=float, metavar="C", help="the overdispersion to allow for")
    add("--ci", choices=METHODS, default="wald", help="the kind of interval (default: wald)")
    add("--estimates", type=_names, metavar="phi,N", help="the quantities to show")
    add("--success", type=_at_least(1), metavar="DAYS", help="also show nest success over a period of this length")
    add("--save", metavar="FILE", help="save the fit, for ddml.load")


def _model_name(text: str) -> str:
    letters = re.sub(r"[-_]", "", text).lower()
    return next((name for name in MODELS if name.replace("-", "") == letters), text)


def _ages(text: str) -> str | dict[str, float]:
    if "=" not in text:
        return text
    try:
        return {level.strip(): float(age) for level, age in (part.split("=") for part in text.split(","))}
    except ValueError:
        raise argparse.ArgumentTypeError(f"cannot read {text!r}. Write it like chick=0,adult=1") from None


def _at_least(least: int) -> Callable[[str], int]:
    def convert(text: str) -> int:
        if not text.isdecimal() or int(text) < least:
            raise argparse.ArgumentTypeError(f"{text!r} is not a whole number of at least {least}")
        return int(text)

    return convert


def _names(text: str) -> list[str]:
    return [name.strip() for name in text.split(",")]


def _counts(text: str) -> list[float]:
    return _numbers(",".join("nan" if part.upper() in ("", "NA") else part for part in _names(text)))


def _numbers(text: str) -> list[float]:
    try:
        return [float(part) for part in text.split(",")]
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not a list of numbers. Write it like 1,1,2.5") from None


def reading_options(options: argparse.Namespace) -> dict[str, Any]:
    """The flags that were given, as arguments of `read`."""
    return ({"groups": _group_option(options.groups)} if options.groups else {}) | given(options, _OF_READING)


def given(options: argparse.Namespace, names: Sequence[str]) -> dict[str, Any]:
    return {name: value for name in names if (value := getattr(options, name)) is not None}


def _group_option(flags: Sequence[str] | None) -> Any:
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
