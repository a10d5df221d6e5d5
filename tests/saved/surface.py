"""What a program can see of ddml: names, signatures, classes and flags.

To record a release, run this in its checkout: python -m tests.saved.surface NAME. A record is never rewritten.
"""

import argparse
import inspect
import json
import sys
import warnings
from pathlib import Path

import ddml
from ddml.cli.flags import parser

FOLDER = Path(__file__).parent


def public_objects():
    """One of each kind of object that ddml hands out."""
    fits = {path.stem: ddml.load(path) for path in sorted((FOLDER / "format_1").glob("*.json"))}
    found = {f"fit {name}": fit for name, fit in fits.items()}
    found |= {f"model {name}": fit.model for name, fit in fits.items() if hasattr(fit, "model")}
    data = ddml.load_sample()
    pradel = ddml.Pradel(data).fit()
    density = ddml.DensityPradel(data, lam="~(1|time)", phi="~density", p="~1").fit()
    joint = ddml.JointPradel(data, abundance=ddml.JollySeber(data).fit().estimates("N").dropna(), growth="density")
    return found | {
        "model joint density": joint,
        "fit joint density": joint.fit(),
        "histories": data,
        "population": ddml.simulate_population(seed=1).data,
        "simulated population": ddml.simulate_population(seed=1),
        "survey": fits["spatial"].model.survey_data,
        "joint study": fits["joint"].simulate(seed=1),
        "prediction": pradel.get_prediction("phi", {"sex": ["Male"]}),
        "profile": pradel.profile("phi"),
        "contributions": pradel.contributions(),
        "bootstrap of c-hat": pradel.bootstrap_c_hat(n_boot=19, seed=1),
        "summary": pradel.summary(),
        "density test": density.density_test("phi", n_boot=19, seed=1),
        "density interval": density.density_interval("phi", alpha=0.2, n_boot=19, seed=1),
        "density models": ddml.density_models(data, p="~1"),
        "fit tests": ddml.goodness_of_fit(data),
        "variance components": ddml.variance_components([0.4, 0.5, 0.6], cov=[0.004] * 3),
        "projection": ddml.asymptotic_growth([[0.3, 0.6], [0.5, 0.5]]),
        "power": ddml.power(n_occasions=6, n_marked=80, p=0.8, slope=-0.5, n_sets=1, n_boot=19, seed=1),
    }


def signature(function):
    """Each argument as "name", "name=default", "*name" or "**name", with "*" before those that need their names."""
    plain = inspect.signature(function)
    arguments = [argument.replace(annotation=argument.empty) for argument in plain.parameters.values()]
    if any(argument.kind == argument.KEYWORD_ONLY for argument in arguments):
        arguments.insert([argument.kind for argument in arguments].index(inspect.Parameter.KEYWORD_ONLY), "*")
    return [str(argument) for argument in arguments]


def is_ours(member):
    return (getattr(member, "__module__", None) or "").partition(".")[0] == "ddml"


def described(thing):
    """Its attributes, the arguments of ddml's methods, and the classes that it belongs to, or is a subclass of."""
    members = {}
    for name in dir(thing):
        if not name.startswith("_") and hasattr(thing, name):
            member = getattr(thing, name)
            members[name] = signature(member) if inspect.isroutine(member) and is_ours(member) else None
    kind, belongs = (thing, issubclass) if inspect.isclass(thing) else (type(thing), isinstance)
    ours = [name for name in ddml.__all__ if inspect.isclass(other := getattr(ddml, name)) and belongs(thing, other)]
    others = [base.__name__ for base in kind.__mro__ if not is_ours(base) and base.__module__ not in ("abc", "typing")]
    return {"members": members, "classes": sorted(ours + others)}


def flags():
    (commands,) = (action for action in parser()._actions if isinstance(action, argparse._SubParsersAction))
    return {
        f"{name} {flag}".strip(): {
            "n_values": action.nargs,
            "default": action.default,
            "required": action.required,
            "choices": action.choices and list(action.choices),
        }
        for name, command in {"": parser(), **commands.choices}.items()
        for action in command._actions
        for flag in action.option_strings or [action.dest]
    }


def surface():
    with warnings.catch_warnings(action="ignore"):
        names = {name: getattr(ddml, name) for name in ddml.__all__}
        classes = {name: value for name, value in names.items() if inspect.isclass(value)}
        errors = {name for name, value in classes.items() if issubclass(value, Exception)}
        return {
            "names": {name: None if name in errors else signature(value) for name, value in names.items()},
            "objects": {name: described(thing) for name, thing in (classes | public_objects()).items()},
            "flags": flags(),
        }


if __name__ == "__main__":
    lines = [json.dumps([kind, name, entry]) for kind, entries in surface().items() for name, entry in entries.items()]
    with (FOLDER / f"release_{sys.argv[1]}.jsonl").open("x") as file:
        file.write("\n".join(lines) + "\n")
