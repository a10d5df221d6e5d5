"""A first analysis of capture histories, from the data to density dependence."""

from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

from ddml.data.histories import Histories
from ddml.data.views import Encounters
from ddml.report.barker import describe_regressions
from ddml.report.candidates import describe_pradel_models, site_columns
from ddml.report.conclusion import conclusion
from ddml.report.fit_tests import describe_fit_tests, failures
from ddml.report.projection import Outlook, describe_future
from ddml.report.ranking import GROUPED_CODE
from ddml.report.rates import describe_rates
from ddml.report.regulation import describe_growth
from ddml.report.robust import describe_robust_models
from ddml.report.sections import Block, Section
from ddml.report.states import describe_moves, describe_state_models
from ddml.results.results import keywords_of
from ddml.selection.goodness import GoodnessOfFit

_ASSUMED = (
    "No mark was lost or misread, and marking did not harm the animals.",
    "Marked and unmarked animals were equally easy to catch, and the study area did not change.",
    'An animal that left for good counts as dead, so "survival" means surviving and staying.',
)
_EVENLY_SPACED = (
    "The occasions were equally far apart. If they were not, give the time from each to the next with --intervals, "
    "and write 0 between the days of one short period of trapping. Otherwise the results can be far off."
)
_OPEN = (
    "The study was long enough for animals to be born, die, come or go. If it was not, it says nothing of survival, "
    "growth or density. Then add --closed, for models that estimate the number of animals."
)
_NO_STATES = "The states are ignored in this section, since its models have none: a capture in any state is a capture."


class Settings(NamedTuple):
    n_boot: int | None  # None leaves it to the size of the model
    seed: int
    site: str | None = None
    outlook: Outlook | None = None


def analyze(load: Callable[[], Histories], source: str, settings: Settings) -> Iterator[Section]:
    """The report's sections, each as soon as it is ready. The last is the conclusion."""
    section = Section("Data", assumed=list(_ASSUMED))
    with section.attempt():
        data = load()
        section.describe(data, source)
        sites, observed = site_columns(data, settings.site), Encounters(data)
        unit, has_states, n_times = observed.time_unit, len(observed.states()) > 1, observed.by_time().n_occasions
        # A file of histories has no dates, so a robust design whose intervals were forgotten looks like this too.
        section.assumed += [_EVENLY_SPACED] * (not unit and set(data.intervals) == {1})
        section.assumed += [_OPEN] * (unit in ("", "day") and not observed.has_periods and not has_states)
        section.code.append(GROUPED_CODE)
        section.methods.append(
            f"We analysed the capture histories of {data.n_animals:,} animals over {data.n_occasions} occasions"
            + f" in {n_times} primary periods" * observed.has_periods
            + f", in {len(observed.states())} states" * has_states
            + "."
        )
        if not has_states and list(observed.states()) != ["1"]:
            data = data.collapse_states()
            section.code.append("\ndata = data.collapse_states()")
    yield section

    section, tests = Section("Goodness of fit"), None
    with section.attempt():
        tests = describe_fit_tests(section, data, sites)
    yield section

    if has_states:
        yield from _of_states(data, sites, tests, unit)
        sections = _of_population(data.collapse_states(), sites, failures(tests), unit, settings)
        yield from _without_states(sections)
    else:
        yield from _of_population(data, sites, failures(tests), unit, settings)


def _of_population(
    data: Histories, sites: list[str], failed: list[str], unit: str, settings: Settings
) -> Iterator[Section]:
    has_periods = Encounters(data).has_periods
    section, models = Section("Robust-design models" if has_periods else "Pradel models"), None
    with section.attempt():
        models = (describe_robust_models if has_periods else describe_pradel_models)(section, data, sites)
    yield section

    section = Section("Survival, growth and abundance", unit=unit)
    with section.attempt():
        if models is None:
            section.refuse("no model of the whole population could be fitted.")
        else:
            describe_rates(section, models, sites, unit)
    yield section

    section = Section("Density dependence (Barker regression)", unit=unit)
    within = keywords_of(models.best) if models is not None and has_periods else {}
    with section.attempt():
        describe_regressions(section, data, within)
    yield section

    section, finding, density = Section("Density dependence (test of growth)", unit=unit), None, None
    with section.attempt():
        finding, density = describe_growth(section, data, sites, within, settings.n_boot, settings.seed)
    yield section

    verdict = conclusion(finding, section.refusal, failed)
    if settings.outlook is not None:
        section = Section("Projection", unit=unit)
        with section.attempt():
            if density is None:
                section.refuse("A projection needs the density model, which these data cannot give.")
            else:
                describe_future(section, density, settings.outlook)
        section.found += [f"There is no projection. {section.refusal}"] * (section.refusal is not None)
        yield section
    yield verdict


def _without_states(sections: Iterable[Section]) -> Iterator[Section]:
    """Each section that has results says that it ignores the states."""
    is_first = True
    for section in sections:
        if section.blocks and section.refusal is None:
            section.blocks.insert(0, Block("text", _NO_STATES))
            section.found = [f"With the states ignored: {text}" for text in section.found]
            section.assumed.append("Growth, total numbers and density are found by ignoring the states.")
            if is_first:
                section.code.insert(0, "data = data.collapse_states()")
                section.methods.insert(0, "The remaining analyses ignored the states.")
            is_first = False
        yield section


def _of_states(data: Histories, sites: list[str], tests: GoodnessOfFit | None, unit: str) -> Iterator[Section]:
    section, models = Section("Multistate models"), None
    with section.attempt():
        models = describe_state_models(section, data, sites, tests)
    yield section

    section = Section("Survival and movement", unit=unit)
    with section.attempt():
        if models is None:
            section.refuse("no multistate model could be fitted.")
        else:
            describe_moves(section, models, unit)
    yield section
