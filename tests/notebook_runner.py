"""Runs notebooks. As a script, it stores the outputs in the notebooks that it is given."""

import sys

import nbformat
from nbclient import NotebookClient


def executed(path):
    """The notebook with fresh outputs, less what goes to stderr, such as progress bars."""
    notebook = nbformat.read(path, 4)
    NotebookClient(notebook, record_timing=False, coalesce_streams=True).execute()
    for cell in notebook.cells:
        if cell.cell_type == "code":
            errors = "".join(o.text for o in cell.outputs if o.get("name") == "stderr")
            assert "Warning" not in errors, errors
            cell.outputs = [output for output in cell.outputs if output.get("name") != "stderr"]
    return notebook


if __name__ == "__main__":
    for name in sys.argv[1:]:
        nbformat.write(executed(name), name)
