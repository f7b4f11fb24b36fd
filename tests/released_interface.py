"""Describes the public interface. Run it on a release, and pin what it prints in reference/."""

import dataclasses
import inspect
import json

import typer

import cyalt_jax as cy
from cyalt_jax.cli.commands import app


def arguments_of(function):
    """Each argument in order, marked with * if keyword-only and with = if it has a default."""
    try:
        parameters = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return []
    return [
        "*" * (each.kind == each.KEYWORD_ONLY) + each.name + "=" * (each.default is not each.empty)
        for each in parameters
        if each.kind not in (each.VAR_POSITIONAL, each.VAR_KEYWORD)
    ]


def interface():
    found = {}
    for module in (cy, cy.kernels, cy.plots, cy.datasets):
        for name in module.__all__:
            value, path = getattr(module, name), f"{module.__name__}.{name}"
            found[path] = arguments_of(value)
            if inspect.isclass(value) and not issubclass(value, Exception):
                fields = dataclasses.fields(value) if dataclasses.is_dataclass(value) else ()
                members = {*dir(value), *(field.name for field in fields)} - {*dir(int)}
                for member in sorted(each for each in members if each[0] != "_"):
                    found[f"{path}.{member}"] = arguments_of(getattr(value, member, None))
    for name, command in typer.main.get_command(app).commands.items():
        found |= {f"cyalt {name} {flag}": [] for each in command.params for flag in each.opts}
    return found


if __name__ == "__main__":
    print("\n".join(json.dumps([name, *arguments]) for name, arguments in interface().items()))
