"""Every public function, class, method and property, by the path that a user would write."""

import inspect
from types import FunctionType

import cyalt_jax as cy
from cyalt_jax.datasets.paper import PaperStudy
from cyalt_jax.simulation.study import RawReplications


def public_objects():
    # These are returned to users, but never built by them.
    found = {kind.__name__: kind for kind in (PaperStudy, RawReplications)}
    for module in (cy, cy.kernels, cy.plots, cy.datasets):
        for name in module.__all__:
            value, path = getattr(module, name), f"{module.__name__}.{name}"
            path = path.replace("cyalt_jax", "cy")
            if inspect.isfunction(value) or inspect.isclass(value):
                found[path] = value
            for member, code in inspect.getmembers(value) if inspect.isclass(value) else ():
                if member[0] != "_" and isinstance(code, FunctionType | property):
                    found[f"{path}.{member}"] = documenting(value, member)
    return found


def documenting(kind, member):
    """An override with no docstring is described by the method that it overrides."""
    versions = [vars(base)[member] for base in kind.__mro__ if member in vars(base)]
    versions = [each for each in versions if isinstance(each, FunctionType | property)]
    return next((each for each in versions if each.__doc__), versions[0])
