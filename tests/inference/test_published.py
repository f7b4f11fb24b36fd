"""The paper's example, and published life tests against R's survreg."""

import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats
from support import EVAPORATOR, PUBLISHED, REFERENCE, needs_published_data, vector

import cyalt_jax as cy

pytestmark = pytest.mark.filterwarnings("ignore:.*No row covers")
FAMILIES = {"lognormal": cy.LogNormal(), "weibull": cy.Weibull(), "loglogistic": cy.LogLogistic()}
HEAT = cy.Model(link=cy.Arrhenius(unit="celsius"))


@pytest.mark.parametrize("row", json.loads((REFERENCE / "evaporator.json").read_text())["fits"])
def test_the_evaporator(row):
    fit = cy.fit(EVAPORATOR, beta=row["beta"])
    assert fit.params == pytest.approx(row["estimate"], rel=1e-5)
    assert fit.stderr == pytest.approx(row["stderr"], rel=1e-5)
    for name, null in cy.datasets.evaporator_hypotheses().items():
        for test in (cy.wald_test, cy.rao_test):
            result = test(EVAPORATOR, null, beta=row["beta"])
            assert result.statistic == pytest.approx(row[name][result.test], rel=1e-5)
            assert result.statistic == pytest.approx(row[name][f"printed_{result.test}"], abs=0.02)
            assert result.df == len(null.null)
            assert_allclose(result.pvalue, stats.chi2.sf(result.statistic, result.df), rtol=1e-10)


@needs_published_data
@pytest.mark.parametrize(
    "row",
    list(pd.read_csv(REFERENCE / "survreg_fits.csv").itertuples()),
    ids=lambda row: f"{row.data}-{row.distribution}",
)
def test_survreg(row):
    data = cy.read(PUBLISHED / f"{row.data}.csv")
    names = data.design.stress_names
    model = cy.Model(
        FAMILIES[row.distribution], cy.Arrhenius(unit=names[0]) if names else cy.NoStress()
    )
    fit = cy.fit(data, beta=0, model=model, covariance="observed")
    columns = ["intercept", "slope", "sigma"] if names else ["intercept", "sigma"]
    assert_allclose(vector(fit.params), [getattr(row, c) for c in columns], rtol=1e-5)
    assert_allclose(vector(fit.stderr), [getattr(row, f"se_{c}") for c in columns], rtol=1e-3)
    units = pd.read_csv(PUBLISHED / f"{row.data}.csv")["count"].sum()
    penalties = len(columns) * np.array([0, 2, np.log(units)])
    assert_allclose([-2 * fit.loglik, fit.aic, fit.bic], penalties - 2 * row.loglik, rtol=1e-5)


@needs_published_data
@pytest.mark.parametrize("beta", [0, 0.5])
def test_seconds_give_the_same_answer_as_hours(beta):
    table = pd.read_csv(PUBLISHED / "icdevice2.csv")
    in_seconds = table.assign(lower=3600 * table["lower"], upper=3600 * table["upper"])
    hours, seconds = (cy.fit(cy.read(t), beta=beta, model=HEAT) for t in (table, in_seconds))
    assert_allclose(vector(seconds.params) - [np.log(3600), 0, 0], vector(hours.params), 1e-7)
    assert_allclose(seconds.cov, hours.cov, rtol=1e-6)


@needs_published_data
def test_a_step_stress_test_against_scipy():
    times = np.array([100, 200, 300, 400, 500, 520, 540, 560, 600])
    path = PUBLISHED / "step_solar_lighting.csv"
    data = cy.read(path, schedule=times, stresses=cy.Steps([293, 353], [500]))
    table = pd.read_csv(path)
    lives = np.repeat(table["upper"].fillna(np.inf), table["count"])
    counts = np.bincount(np.searchsorted(times, lives))

    def minus_loglik(x):
        exposure = np.minimum(times, 500) / np.exp(x[0]) + np.maximum(times - 500, 0) / np.exp(x[1])
        cells = np.diff(stats.weibull_min(np.exp(-x[2])).cdf(exposure), prepend=0, append=1)
        return -counts @ np.log(cells)

    found = optimize.minimize(minus_loglik, [6.5, 4, 0], method="Nelder-Mead", tol=1e-11)
    fit = cy.fit(data, beta=0, model=cy.Model(cy.Weibull(), cy.Arrhenius(unit="kelvin")))
    energy = (found.x[0] - found.x[1]) / (11604.518 * (1 / 293 - 1 / 353))
    assert_allclose(vector(fit.params)[1:], [energy, np.exp(found.x[2])], rtol=1e-5)
    assert fit.loglik == pytest.approx(-found.fun, rel=1e-9)


def test_a_comparison_reports_a_failed_model_and_goes_on():
    models = {
        "two stresses": cy.Model(link=cy.LogLinear(stresses=2)),
        "weibull": cy.Model(cy.Weibull()),
        "lognormal": cy.Model(),
    }
    table = cy.compare_models(EVAPORATOR, models, beta=0)
    assert list(table["model"]) == ["lognormal", "weibull", "two stresses"]
    assert table["aic"][0] == cy.fit(EVAPORATOR, beta=0).aic
    assert table["status"][2].startswith("failed: ") and np.isnan(table["aic"][2])
