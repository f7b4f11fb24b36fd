"""Rules that hold for the package as a whole."""

import ast
import graphlib
import json
import os
import re
import sys

import jax
import pytest
from released_interface import interface
from support import EVAPORATOR, REFERENCE, ROOT, run_python

import cyalt_jax as cy

LAYERS = [
    ["arrays", "errors", "summary", "atomic", "latex", "status", "validation"],
    ["runtime"],
    ["stress"],
    ["data"],
    ["model"],
    ["solver"],
    ["losses"],
    ["schemes"],
    ["estimation"],
    ["inference"],
    ["simulation", "planning", "kernels"],
    ["reports", "plots", "io", "datasets"],
    ["cli"],
]
HEIGHT = {name: height for height, names in enumerate(LAYERS) for name in names}
PACKAGE = ROOT / "cyalt_jax"


def imports_of(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def test_imports_point_down():
    for path in PACKAGE.glob("*/**/*.py"):
        own = HEIGHT[path.relative_to(PACKAGE).parts[0]]
        for name in imports_of(path):
            package, part, *_ = f"{name}.reports".split(".")
            assert package != "cyalt_jax" or HEIGHT.get(part, 0) <= own, f"{path} imports {name}"


def test_no_files_import_each_other():
    paths = {".".join(p.relative_to(ROOT).with_suffix("").parts): p for p in PACKAGE.rglob("*.py")}
    graph = {
        module: {m for name in imports_of(path) for m in (name, name.rpartition(".")[0])}
        for module, path in paths.items()
    }
    assert set(graphlib.TopologicalSorter(graph).static_order()) >= set(paths)


def test_the_solver_knows_no_statistics():
    names = [name for path in PACKAGE.glob("solver/*.py") for name in imports_of(path)]
    assert not [name for name in names if name.startswith(("cyalt_jax.model", "cyalt_jax.data"))]


def test_the_search_and_the_tests_know_no_particular_scheme():
    """Starts are found on counts that resemble the data."""
    paths = [p for p in PACKAGE.glob("estimation/**/*.py") if p.parent.name != "starts"]
    kinds = "cyalt_jax.schemes.counts", "cyalt_jax.schemes.times"
    users = [p.name for p in paths if any(name.startswith(kinds) for name in imports_of(p))]
    assert users == ["record_checks.py"]


def test_no_assert_binds_a_name_that_python_with_optimisations_would_lack():
    for path in PACKAGE.rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Assert):
                assert not any(isinstance(each, ast.NamedExpr) for each in ast.walk(node)), path


def test_jaxopt_is_imported_in_one_module():
    users = [
        p.name for p in PACKAGE.rglob("*.py") if any(n[:7] == "jaxopt." for n in imports_of(p))
    ]
    assert users == ["jaxopt_import.py"]


def test_the_paper_command_uses_only_the_public_interface():
    for module in ("cli/paper", "reports/paper_figures", "cli/demo"):
        own = [n for n in imports_of(PACKAGE / f"{module}.py") if "cyalt_jax." in n]
        assert all(name.startswith(("cyalt_jax.cli.", "cyalt_jax.reports.")) for name in own)


def test_every_public_name_loads_and_is_in_the_manual():
    pages = {path.name: path.read_text(encoding="utf-8") for path in (ROOT / "docs").glob("*.md")}
    listed = set(re.findall(r"`cy\.([\w.]+)`", pages.pop("api.md")))
    inside = {f"{m}.{n}" for m in ("kernels", "plots", "datasets") for n in getattr(cy, m).__all__}
    assert listed == {*cy.__all__, *inside} - {"kernels", "plots", "datasets"}
    manual = "".join(pages.values())
    for module in (cy, cy.kernels, cy.plots):
        for name in module.__all__:
            assert getattr(module, name) is not None
            assert name in manual, name


@pytest.mark.parametrize("order", ["jax, cyalt_jax", "cyalt_jax, jax"])
def test_importing_turns_on_double_precision(order):
    env = {name: value for name, value in os.environ.items() if not name.startswith("JAX_")}
    assert run_python(f"import {order}; print(jax.numpy.ones(1).dtype)", env=env) == "float64\n"


@pytest.mark.parametrize("order", ["jax, cyalt_jax", "cyalt_jax, jax"])
def test_a_request_for_single_precision_is_not_overridden_in_silence(order):
    code = (
        f"import warnings\nwith warnings.catch_warnings(record=True) as seen: import {order}\n"
        "print(jax.numpy.ones(1).dtype, *(each.message for each in seen))"
    )
    said = run_python(code, env=os.environ | {"JAX_ENABLE_X64": "0"})
    assert said.startswith("float64 JAX_ENABLE_X64 asks for single precision")


def test_single_precision_is_refused():
    with jax.enable_x64(False), pytest.raises(cy.CyaltError, match="x64"):
        cy.fit(EVAPORATOR, beta=0)


@pytest.mark.parametrize("release", ["175da07", "0f35cca"])
def test_every_released_name_and_argument_still_works(release):
    current = interface()
    for line in (REFERENCE / f"interface_{release}.jsonl").read_text().splitlines():
        name, *released = json.loads(line)
        if name == "cyalt_jax.Status" and sys.version_info >= (3, 12):
            # The signature of an enum is Python's own, and was recorded on 3.11.
            assert cy.Status(0) is cy.Status.CONVERGED
            continue
        positional = [argument for argument in released if argument[0] != "*"]
        assert current[name][: len(positional)] == positional, name
        # An argument that was required may have gained a default.
        assert all({each, f"{each}="} & set(current[name]) for each in released), name
        assert all(added[-1] == "=" for added in set(current[name]) - set(released)), name
