"""The docstring of every public name covers its arguments, attributes and result."""

import dataclasses
import enum
import inspect
import re

import pytest
from public_objects import public_objects

OBJECTS = public_objects()
ENTRY = re.compile(r"^    (\w+(?:, \w+)*): ", re.MULTILINE)


def listed_under(heading, text):
    section = re.search(rf"^{heading}:\n((?:    .*\n?)+)", text, re.MULTILINE)
    entries = ENTRY.findall(section[1]) if section else []
    return {name for entry in entries for name in entry.split(", ")}


def arguments_of(value):
    is_built = inspect.isclass(value) and not issubclass(value, enum.Enum)
    function = value.__init__ if is_built else value
    names = inspect.signature(function).parameters if inspect.isfunction(function) else ()
    return {name for name in names if name != "self" and name[0] != "_"}


def fields_of(value):
    if dataclasses.is_dataclass(value) and not dataclasses.is_dataclass(value.__base__):
        return {field.name for field in dataclasses.fields(value) if field.name[0] != "_"}
    return set(getattr(value, "_fields", ()))


def faults_of(value):
    text = inspect.cleandoc(value.__doc__ or "")
    if not text:
        return ["has no docstring"]
    arguments, listed = arguments_of(value), listed_under("Args", text)
    # A short docstring can name its arguments in a sentence, in place of a list.
    covered = listed | listed_under("Attributes", text)
    covered |= set() if listed else set(re.findall(r"`(\w+)`", text))
    faults = [f"omits {name}" for name in sorted((arguments | fields_of(value)) - covered)]
    faults += [f"lists {name}, which it does not take" for name in sorted(listed - arguments)]
    # The first line of a method may be all that its result needs.
    if listed and inspect.isfunction(value) and "." not in value.__qualname__:
        returns = inspect.signature(value).return_annotation is not None
        faults += ["omits its result"] if returns and "\nReturns:\n" not in text else []
    return faults


def test_every_argument_and_attribute_is_documented():
    assert {"cy.fit", "cy.Fit.quantile", "cy.kernels.score", "cy.plots.counts"} <= set(OBJECTS)
    faults = [f"{path} {fault}" for path, value in OBJECTS.items() for fault in faults_of(value)]
    assert not faults, "\n".join(faults)


@pytest.mark.parametrize(
    ("text", "faults"),
    [
        (None, ["has no docstring"]),
        ("A fit of `data` at some beta.", ["omits beta"]),
        ("A fit at `beta`.\n\nArgs:\n    data: Counts.", ["omits beta"]),
        ("A fit.\n\nArgs:\n    data, beta, seed: Usual.", ["lists seed, which it does not take"]),
    ],
)
def test_a_gap_in_a_docstring_is_found(text, faults):
    def function(data, beta):
        pass

    function.__doc__ = text
    assert faults_of(function) == faults
