"""Every public name has a numpydoc docstring that lists its parameters, with an example that runs."""

import doctest
import inspect
from types import ModuleType

import numpy as np
import pytest
from matplotlib import pyplot
from numpydoc.docscrape import NumpyDocString

import gmengine as gm
from docs.tools import reference

LISTED = [name for topic in reference.TOPICS for name in reference.entries(topic)]
NAMES = [name for name in LISTED if not isinstance(reference.find(name), ModuleType)]


def test_the_reference_has_every_public_name():
    assert sorted(name for name in LISTED if "." not in name) == sorted([*gm.__all__, "sklearn"])


@pytest.mark.parametrize("owner", ["Graph", "Fit", "Posterior", "NodePosterior", "Comparison", "Classifier", "CRF"])
def test_the_reference_has_every_method_and_property(owner):
    members = [name for name in vars(getattr(gm, owner)) if not name.startswith("_")]
    attributes = ", ".join(item.name for item in NumpyDocString(inspect.getdoc(getattr(gm, owner)))["Attributes"])
    assert [name for name in members if f"{owner}.{name}" not in LISTED and name not in attributes.split(", ")] == []


@pytest.mark.parametrize("name", NAMES)
def test_a_docstring_is_whole_and_its_example_runs(name, tmp_path, monkeypatch):
    found = reference.find(name)
    text = NumpyDocString(inspect.getdoc(found))
    documented = [word.lstrip("*") for item in text["Parameters"] for word in item.name.split(", ")]
    assert sorted(documented) == sorted(parameter.name for parameter in reference.parameters(name))
    if not inspect.isclass(found):
        assert bool(text["Returns"]) == (inspect.signature(found).return_annotation is not None)

    monkeypatch.chdir(tmp_path)
    example = doctest.DocTestParser().get_doctest(found.__doc__, {"gm": gm, "np": np}, name, None, None)
    outcome = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE).run(example)
    pyplot.close("all")
    assert outcome.attempted and not outcome.failed
