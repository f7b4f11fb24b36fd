import gc

import pytest

import cyalt_jax as cy
from cyalt_jax.cli import main


@pytest.fixture
def cyalt(capsys, tmp_path, monkeypatch):
    """Runs the command in an empty folder, and returns its output and errors as one text."""
    monkeypatch.chdir(tmp_path)
    threshold = gc.get_threshold()

    def run(*arguments, status=0):
        with pytest.raises(SystemExit) as ended:
            main([str(argument) for argument in arguments])
        printed = "".join(capsys.readouterr())
        assert ended.value.code == status, printed
        return printed

    yield run
    gc.set_threshold(*threshold)


@pytest.fixture
def two_families(monkeypatch):
    """For a report whose comparison of distributions is not under test. Each one compiles."""
    monkeypatch.setattr("cyalt_jax.reports.comparisons._USUAL", (cy.Weibull, cy.Exponential))
