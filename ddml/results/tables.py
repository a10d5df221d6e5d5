"""Tables of estimates, from a likelihood fit or from closed forms alike."""

from collections.abc import Callable, Sequence
from typing import Protocol

import pandas as pd

from ddml.arrays import Array
from ddml.data.histories import as_names
from ddml.design.parameter import Parameter
from ddml.errors import ModelError, choices, listing
from ddml.inference.estimates import BOUNDARY, CONFOUNDED, OUT_OF_RANGE, Estimates, joint_covariance

_STATUS_NOTES = {
    BOUNDARY: "On a boundary or held by one, where standard errors do not apply",
    CONFOUNDED: "Confounded, and so without an estimate",
    OUT_OF_RANGE: "Out of range",
}


class Estimated(Protocol):
    """Whatever can estimate named quantities. `Fit` says what each member does."""

    @property
    def names(self) -> list[str]: ...
    @property
    def times(self) -> Array: ...
    def estimates(self, name: str) -> Estimates: ...
    def by_time(self, name: str) -> Estimates: ...
    def function_of(
        self, names: Sequence[str], function: Callable[..., Array], labels: pd.DataFrame, rate: Parameter
    ) -> Estimates: ...


def named(fit: Estimated, name: str) -> Estimates:
    """The estimates that a user asks for."""
    if not isinstance(name, str) or name not in fit.names:
        raise ModelError(f"This model does not estimate {name!r}. {choices(name, fit.names)}")
    return fit.estimates(name)


def covariance_table(fit: Estimated, names: str | Sequence[str]) -> pd.DataFrame:
    if not (wanted := as_names(names)):
        raise ModelError(f"cov_estimates needs at least one name. {choices('', fit.names)}")
    return joint_covariance({name: named(fit, name) for name in wanted})


def status_notes(fit: Estimated, names: Sequence[str]) -> list[str]:
    return [
        f"{note}: {listing(rows, 20)}."
        for status, note in _STATUS_NOTES.items()
        if (rows := [row for name in names for row in fit.estimates(name).rows_with(status, name)])
    ]
