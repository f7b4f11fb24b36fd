"""Runs notebooks. As a script, it stores the outputs in those that it is given, or in all."""

import ast
import contextlib
import io
import sys
import warnings
from pathlib import Path

import matplotlib.pyplot as plt
import nbformat
from nbclient import NotebookClient


def executed(path):
    """The notebook with fresh outputs, less what goes to stderr, such as progress bars."""
    notebook = nbformat.read(path, 4)
    NotebookClient(notebook, record_timing=False, coalesce_streams=True).execute()
    for cell in notebook.cells:
        if cell.cell_type == "code":
            errors = "".join(o.text for o in cell.outputs if o.get("name") == "stderr")
            # Importing NumPyro makes tqdm ask for widgets, which no notebook needs.
            assert "Warning" not in errors.replace("TqdmWarning", ""), errors
            cell.outputs = [output for output in cell.outputs if output.get("name") != "stderr"]
    return notebook


def stored_kinds(notebook):
    """The kinds of output that each code cell holds."""
    cells = [cell for cell in notebook.cells if cell.cell_type == "code"]
    return [[output.output_type for output in cell.outputs] for cell in cells]


def fresh_kinds(notebook):
    """What `stored_kinds` would be after a run. It runs here, to reuse what JAX has compiled."""
    namespace = {"__name__": "__main__"}
    plt.close("all")
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        for hidden in (DeprecationWarning, PendingDeprecationWarning, ResourceWarning):
            warnings.simplefilter("ignore", hidden)
        return [_run(cell.source, namespace) for cell in notebook.cells if cell.cell_type == "code"]


def _run(source, namespace):
    """Run a cell, and render its last value and its figures as Jupyter does."""
    code, value = ast.parse(source), None
    shows_value = isinstance(code.body[-1], ast.Expr) and not source.rstrip().endswith(";")
    last = ast.Expression(code.body.pop().value) if shows_value else None
    with contextlib.redirect_stdout(io.StringIO()) as printed:
        exec(compile(code, "<cell>", "exec"), namespace)
        if last:
            value = eval(compile(last, "<cell>", "eval"), namespace)
    kinds = ["stream"] if printed.getvalue() else []
    if value is not None:
        repr(value)
        if hasattr(value, "_repr_html_"):
            value._repr_html_()
        kinds.append("execute_result")
    for number in plt.get_fignums():
        plt.figure(number).canvas.draw()
        kinds.append("display_data")
    plt.close("all")
    return kinds


if __name__ == "__main__":
    for name in sys.argv[1:] or sorted(Path(__file__).parents[1].glob("notebooks/*.ipynb")):
        nbformat.write(executed(name), name)
