"""The examples in the README, the docs, the docstrings and the notebooks run."""

import doctest
import re
import shlex
import shutil
import sys
import types

import jax.numpy as jnp
import nbformat
import pytest
from distributed import LocalCluster
from notebook_runner import executed, fresh_kinds, stored_kinds
from public_objects import public_objects
from support import ROOT

import cyalt_jax as cy
from cyalt_jax.cli.commands import app

PAGES = [*sorted(ROOT.glob("*.md")), *sorted(ROOT.glob("docs/*.md")), ROOT / "notebooks/README.md"]
LONG = "analysis command-line lifetimes models posterior reports studies"
EXAMPLE = re.compile(r"^```(python|sh)\n(.*?)^```", re.DOTALL | re.MULTILINE)


class SlurmStandIn(LocalCluster):
    def __init__(self, *, cores, processes, memory, walltime):
        # In this process, to reuse what it has compiled. test_execution.py has real workers.
        local = {"protocol": "tcp", "host": "127.0.0.1", "dashboard_address": None}
        super().__init__(n_workers=1, processes=False, **local)

    def scale(self, n=1, *, jobs=None):
        if jobs is None:
            super().scale(n)


def examples_in(page):
    return EXAMPLE.findall(page.read_text(encoding="utf-8"))


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, id=page.name, marks=[pytest.mark.slow] * (page.stem in LONG.split()))
        for page in filter(examples_in, PAGES)
    ],
)
def test_examples_run(page, tmp_path, monkeypatch):
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    monkeypatch.chdir(tmp_path)
    jobqueue = types.SimpleNamespace(SLURMCluster=SlurmStandIn)
    monkeypatch.setitem(sys.modules, "dask_jobqueue", jobqueue)
    namespace = {"__name__": "__main__"}
    for language, code in examples_in(page):
        if language == "python":
            exec(compile(code, page.name, "exec"), namespace)
            continue
        for program, *arguments in map(shlex.split, code.splitlines()):
            assert program == "cyalt" and not app(arguments, standalone_mode=False)


def test_docstring_examples_run():
    parser, runner = doctest.DocTestParser(), doctest.DocTestRunner(verbose=False)
    for path, value in public_objects().items():
        namespace = {"cy": cy, "jnp": jnp, "__name__": "__main__"}
        runner.run(parser.get_doctest(value.__doc__ or "", namespace, path, None, 0))
    assert runner.tries and not runner.failures


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for name, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", page.read_text(encoding="utf-8")):
        target = page.parent / name if name else page
        assert target.exists(), name
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in [heading.lower().replace(" ", "-") for heading in headings]


@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda path: path.stem)
@pytest.mark.slow
def test_a_notebook_runs_and_is_stored_with_its_outputs(path):
    stored = nbformat.read(path, 4)
    assert any(stored_kinds(stored)) and fresh_kinds(stored) == stored_kinds(stored)
    assert "site-packages" not in str(stored) and "ipykernel_" not in str(stored)


@pytest.mark.slow
def test_cells_give_the_same_outputs_here_as_in_jupyter(tmp_path):
    cells = [
        "import cyalt_jax as cy\ndata = cy.datasets.evaporator()",
        "cy.plots.inspections(data.design);",
        "print(1)\ncy.plots.inspections(data.design)\ndata",
    ]
    notebook = nbformat.v4.new_notebook(cells=list(map(nbformat.v4.new_code_cell, cells)))
    nbformat.write(notebook, tmp_path / "short.ipynb")
    wanted = [[], ["display_data"], ["stream", "execute_result", "display_data"]]
    assert stored_kinds(executed(tmp_path / "short.ipynb")) == fresh_kinds(notebook) == wanted
