"""The simulated study that ships with the package."""

from importlib import resources

from ddml.data.histories import Histories
from ddml.data.read import read


def load_sample() -> Histories:
    """A simulated study of 30 yearly occasions from 1991, with the groups ``sex``. No real animal is in it.

    The logit of survival falls by 0.005 for each animal above 300, at which survival is 0.65. Capture
    probability is 0.6, and the sexes do not differ.

    Returns
    -------
    Histories

    Examples
    --------
    >>> import ddml
    >>> ddml.load_sample().n_occasions
    30
    """
    with resources.files("ddml.data").joinpath("simulated.inp").open(encoding="utf-8") as file:
        return read(file, groups={"sex": ["Female", "Male"]}, begin_time=1991)
