"""What several test modules share."""

import ast
import os
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import cyalt_jax as cy

ROOT = Path(__file__).parents[1]
REFERENCE = ROOT / "tests" / "reference"
PUBLISHED = ROOT.parent / "shared" / "data"
needs_published_data = pytest.mark.skipif(not PUBLISHED.is_dir(), reason="../shared/data is absent")
posix_only = pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals or file modes")

PAPER = cy.datasets.paper_study()
THETA = np.array(list(PAPER.truth.values()))
EVAPORATOR = cy.datasets.evaporator()
EVAPORATOR_USE = cy.Cyclic(floor=0, ceiling=0.27, tau=0.5)
PILOT = cy.datasets.evaporator_hypotheses()["A"].null
# 14 extra failures in the first interval of the first group.
SPOILED = cy.Data(
    EVAPORATOR.design.replace(units=[154, 60]),
    [[14, 1, 13, 25, 62, 21, 18], [0, 3, 30, 12, 14, 1, 0]],
)


def vector(params):
    return np.array(list(params.values()))


def expected_counts(design, params, model=None):
    cells = (model or cy.Model()).cell_probabilities(params, design)
    return np.asarray(cells) * np.array(design.units)[:, None]


def monte_carlo_error(rate, replications):
    return np.sqrt(rate * (1 - rate) / replications)


def advice(message):
    """Each option that a message offers, as keyword arguments."""
    offers = re.findall(r'\b(\w+)=(\{[^{}]*\}|"[^"]*"|True|False)', str(message))
    return [{name: ast.literal_eval(value)} for name, value in offers]


def run_python(code, *arguments, **options):
    """What the code prints in a new process."""
    command = [sys.executable, "-c", code, *map(str, arguments)]
    done = subprocess.run(command, capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stderr
    return done.stdout
