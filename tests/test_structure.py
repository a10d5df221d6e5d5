"""The rules that keep the package easy to work in. import-linter checks the layers and cycles."""

import ast
import inspect
import pydoc
from pathlib import Path

import pytest

import ddml
from ddml.results.results import Results

ROOT = Path(ddml.__file__).parent
PACKAGES = [path for path in sorted(ROOT.iterdir()) if path.name[0] != "_" and (path.is_dir() or path.suffix == ".py")]
# The standard library documents these.
PUBLIC_ANYWAY = {"_asdict", "_exit", "_fields", "_make", "_replace"}


def nodes_of(package):
    paths = package.rglob("*.py") if package.is_dir() else [package]
    return [node for path in paths for node in ast.walk(ast.parse(path.read_text(encoding="utf-8")))]


def is_private(name):
    return name.startswith("_") and not name.startswith("__") and name not in PUBLIC_ANYWAY


def descendants(kind):
    return [kind, *(below for child in kind.__subclasses__() for below in descendants(child))]


@pytest.mark.parametrize("package", PACKAGES, ids=lambda path: path.name)
def test_a_package_uses_only_its_own_private_names(package):
    nodes = nodes_of(package)
    defined = {node.name for node in nodes if isinstance(node, ast.FunctionDef | ast.ClassDef)}
    stored = [node for node in nodes if isinstance(getattr(node, "ctx", None), ast.Store)]
    defined |= {getattr(node, "attr", None) or getattr(node, "id", None) for node in stored}
    used = {node.attr for node in nodes if isinstance(node, ast.Attribute)}
    used |= {alias.name for node in nodes if isinstance(node, ast.ImportFrom) for alias in node.names}
    assert not set(filter(is_private, used)) - defined


def test_ancestries_are_short_and_no_class_stands_in_for_another():
    public = [value for value in map(vars(ddml).get, ddml.__all__) if inspect.isclass(value)]
    for kind in [*public, *descendants(Results)]:
        ancestors = [ancestor for ancestor in kind.__mro__ if ancestor.__module__.startswith("ddml")]
        assert len(ancestors) <= 3, kind
        assert not any("__new__" in vars(ancestor) for ancestor in ancestors), kind


def test_help_and_completion_show_the_methods_of_a_fit(large):
    fit = ddml.CJS(large).fit()
    assert {"estimates", "profile", "summary", "params", "bse", "t_test", "aicc"} <= set(dir(fit))
    text = pydoc.render_doc(fit, renderer=pydoc.plaintext)
    assert "estimates(self, name" in text
    assert "The estimates of a modelled or derived quantity" in text
