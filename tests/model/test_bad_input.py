"""Bad input raises an error that names its cause."""

import math

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from support import EVAPORATOR, PAPER

import cyalt_jax as cy

DESIGN = cy.Design([0.5, 1.0], [10, 20], [5, 5])


def counts(first):
    return cy.Data(DESIGN, [first, [1, 2, 2]])


def wald(null, **options):
    return cy.wald_test(EVAPORATOR, cy.Hypothesis(null), beta=0.4, **options)


def study(**options):
    return cy.simulate(PAPER.design, **{"truth": PAPER.truth, "betas": 0} | options)


class Jumping(cy.Profile):
    def stress(self, t):
        return jnp.where(t < 7.3, 0.0, 1.0)


CASES = {
    "negative": lambda: counts([-1, 3, 3]),
    "whole numbers": lambda: counts([0.5, 1.5, 3]),
    "NaN": lambda: counts([math.nan, 2, 3]),
    "sum to 6.*5 units": lambda: counts([1, 2, 3]),
    "needs 3 counts": lambda: counts([2, 3]),
    "replication 1": lambda: cy.fit_many(DESIGN, [[[1, 2, 2]] * 2, [[1, 2, 3]] * 2], beta=0),
    "must have the shape": lambda: cy.fit_many(DESIGN, np.ones((4, 3)), beta=0),
    "increas": lambda: cy.Design([1], [20, 10], [5]),
    "Inspection times": lambda: cy.Design([1], [0, 10], [5]),
    "one for each group": lambda: cy.Design([0, 1], [10], [5]),
    "tau": lambda: cy.Cyclic(0, 1, 1.2),
    "floor 1.0 is above": lambda: cy.Cyclic(1, 0, 0.5),
    "change times": lambda: cy.Steps([1, 2, 3], [10]),
    "`breaks`": lambda: cy.Design([Jumping()], [10], [5]),
    "temperature unit": lambda: cy.Arrhenius(),
    "in celsius, but the link expects kelvin": lambda: cy.fit(
        cy.Data(DESIGN.replace(stress_names=["celsius"]), [[1, 2, 2]] * 2),
        beta=0,
        model=cy.Model(link=cy.Arrhenius(unit="kelvin")),
    ),
    "stress variable": lambda: cy.fit(
        EVAPORATOR, beta=0, model=cy.Model(link=cy.LogLinear(stresses=2))
    ),
    "beta": lambda: cy.fit(EVAPORATOR, beta=-0.1),
    "alpha2": lambda: wald({"alpha2": 0}),
    "slope": lambda: wald(lambda p: p["slope"]),
    "sigma = -1 .*outside the parameter space": lambda: wald({"sigma": -1}),
    "alpha1 = 1 .*outside the parameter space": lambda: wald({"alpha1": 1}),
    "null lies outside the parameter space": lambda: wald(lambda p: p["sigma"] + 1),
    "redundant": lambda: wald(lambda p: [p["alpha1"] + 1, 2 * p["alpha1"] + 2]),
    "gradient of h vanishes": lambda: wald(lambda p: (p["alpha1"] + 1) ** 2),
    "jax.numpy": lambda: wald(lambda p: math.log(p["sigma"])),
    "comparison": lambda: wald(lambda p: p["sigma"] == 1),
    "both tested and known": lambda: cy.Hypothesis({"sigma": 1}, known={"sigma": 1}),
    "no room": lambda: cy.fit(EVAPORATOR, beta=0, bounds={"sigma": (None, -1)}),
    "significance level": lambda: study(level=0.95),
    "for example, cy.read": lambda: cy.fit("counts.csv", beta=0),
    "must be a cy.Fit": lambda: cy.plots.counts(EVAPORATOR),
    "one at a time": lambda: cy.fit(EVAPORATOR, beta=0).quantile(0.5, at=[0.1, 0.2]),
    "solver": lambda: cy.fit(EVAPORATOR, beta=0, solver="newton"),
    "one epsilon": lambda: wald({"alpha1": 0}, tolerate=cy.Contamination([0.1, 0.2])),
    "epsilon": lambda: cy.Contamination(1.5),
    "group 2": lambda: study(contamination=cy.Contamination(0.1, group=2)),
    "cell 9": lambda: study(contamination=cy.Contamination(0.1, cells=[9])),
    "truth lacks sigma": lambda: study(truth={"alpha0": 5, "alpha1": -2}),
    "replications": lambda: study(replications=0),
    "Client": lambda: study(client="cluster"),
    "satisfies the null": lambda: cy.sample_size(
        PAPER.design, PAPER.truth, PAPER.hypotheses["H4b"], beta=0
    ),
}


@pytest.mark.parametrize("cause", CASES)
def test_the_cause_is_named(cause):
    with pytest.raises(cy.CyaltError, match=cause):
        CASES[cause]()


def test_a_dataframe_is_taken_by_its_rows():
    design = cy.Design(pd.DataFrame([[85, 35], [105, 50]]), pd.DataFrame([[1, 2], [3, 4]]), [5, 5])
    assert design == cy.Design([(85, 35), (105, 50)], [[1, 2], [3, 4]], [5, 5])
    assert cy.Data(EVAPORATOR.design, pd.DataFrame(EVAPORATOR.counts)) == EVAPORATOR


def test_likely_slips_are_pointed_out():
    with pytest.warns(cy.CyaltWarning, match="in the data's unit"):
        cy.fit(EVAPORATOR, beta=0).quantile(0.5, at=55)
    with pytest.warns(cy.CyaltWarning, match="No stress is stated"):
        cy.read(EVAPORATOR.to_frame())
    heated = cy.Data(EVAPORATOR.design.replace(stress_names=["celsius"]), EVAPORATOR.counts)
    assert "The usual link is Arrhenius" in cy.fit(heated, beta=0, model=cy.Model()).notes[0]


@pytest.mark.parametrize(
    ("name", "covariate"), [("celsius", lambda x: 1 / (x + 273.15)), ("voltage", np.log)]
)
def test_a_named_stress_gets_its_usual_link_if_no_model_is_given(name, covariate):
    levels, counts = np.array([60.0, 90, 140]), [[1, 3, 4, 12], [3, 5, 6, 6], [8, 7, 3, 2]]

    def median_at_40(scale, **names):
        design = cy.Design(scale(levels), [100, 300, 700], [20] * 3, **names)
        return cy.fit(cy.Data(design, counts), beta=0).quantile(0.5, at=scale(40), method="direct")

    def rising(x):
        return (covariate(x) - covariate(60)) / (covariate(140) - covariate(60))

    named = median_at_40(lambda x: x, stress_names=[name])
    assert named.value == pytest.approx(median_at_40(rising).value, rel=1e-6)


def test_results_are_immutable():
    fit = cy.fit(EVAPORATOR, beta=0)
    with pytest.raises(TypeError):
        fit.params["sigma"] = 1
    with pytest.raises(AttributeError):
        fit.beta = 1
    for array in (fit.cov, fit.data.counts):
        with pytest.raises(ValueError, match="read-only"):
            array[0, 0] = 1
