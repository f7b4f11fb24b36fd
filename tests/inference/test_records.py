"""Fits of `cy.Lifetimes`, against survreg and against the formulas written out with SciPy."""

import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from support import PUBLISHED, REFERENCE, needs_published_data, vector

import cyalt_jax as cy

FITS = json.loads((REFERENCE / "published_fits.json").read_text())


@needs_published_data
def test_motor_insulation_matches_survreg_and_the_reference_divergence_fit():
    table = pd.read_csv(PUBLISHED / "as_published" / "imotor.csv")
    upper = table.time.where(table.status == 1, np.inf)
    data = cy.Lifetimes(table.time, upper, stresses=table.temp)
    model = cy.Model(cy.LogNormal(), cy.Arrhenius(unit="celsius"))
    likelihood, reference = cy.fit(data, beta=0, model=model), FITS["maximum_likelihood"]["imotor"]
    assert_allclose(vector(likelihood.params), reference["estimates"], rtol=1e-6)
    assert_allclose(vector(likelihood.stderr), reference["stderr"], rtol=1e-5)
    assert likelihood.loglik == pytest.approx(reference["loglik"], abs=1e-6)
    robust = cy.fit(data, beta=0.4, model=model)
    assert_allclose(vector(robust.params), FITS["log_time_dpd"]["imotor"]["estimates"], rtol=1e-5)
