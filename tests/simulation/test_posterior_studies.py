"""`simulate(prior=)`."""

import shutil
from pathlib import Path

import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from posterior_support import COUNTS, OVENS, TRUTH, WEIBULL
from support import PAPER, monte_carlo_error

import cyalt_jax as cy

pytestmark = pytest.mark.filterwarnings("ignore:Up to .* posteriors")
B10 = {"B10": cy.Quantile(0.1, at=PAPER.use)}


def simulated(**options):
    return cy.simulate(PAPER.design, PAPER.truth, **{"betas": 0.5, "quantities": B10} | options)


def test_a_study_is_a_loop_over_posterior_whatever_its_chunks(tmp_path):
    options = {
        "prior": {"none": None, "weak": "default"},
        "replications": 5,
        "raw": True,
        "seed": 3,
    }
    study = simulated(**options)
    raw = study.raw.estimates.query("prior == 'weak' and parameter == 'B10'")
    counts = cy.draw_counts(PAPER.design, PAPER.truth, replications=5, seed=3)
    loop = [
        cy.posterior(cy.Data(PAPER.design, table), beta=0.5, seed=3 + r).quantile(0.1, at=PAPER.use)
        for r, table in enumerate(counts)
    ]
    stderr = np.array([each.stderr for each in loop])
    # The chains differ in length. A median of 400 draws has an error of 0.06 deviations.
    assert (abs(raw["estimate"] - [each.value for each in loop]) < 0.25 * stderr).all()
    np.testing.assert_allclose(raw["stderr"], stderr, rtol=0.15)
    methods = study.intervals.groupby("prior")["method"].first().to_dict()
    assert methods == {"none": "transformed", "weak": "posterior"}
    assert study.posteriors[["prior", "sampled"]].to_numpy().tolist() == [["weak", 5]]
    assert cy.plots.coverage(study, x="prior", parameter="B10").get_title() == "B10"
    assert "posterior" in str(study.table("coverage", columns="parameter"))

    chunked = simulated(chunk_size=2, checkpoint=tmp_path / "run", **options)
    chunked.save(tmp_path / "study.npz")
    for table in ("estimates", "intervals", "posteriors"):
        found = getattr(cy.load_study(tmp_path / "study.npz"), table)
        pd.testing.assert_frame_equal(found, getattr(study, table))
    with pytest.raises(cy.CyaltError, match="different study"):
        simulated(checkpoint=tmp_path / "run", draws=100, **options)


@pytest.mark.slow
def test_the_limits_are_calibrated_and_resist_outliers():
    outliers = cy.Contamination([0, 0.1], group=0, cells=[0])
    study = simulated(prior="default", betas=[0, 1], contamination=outliers, replications=128)
    table = study.intervals.set_index(["epsilon", "beta", "parameter"]).sort_index()
    assert table.loc[0.0, ["above", "below"]].max().max() < 0.025 + 4 * monte_carlo_error(
        0.025, 128
    )
    classical, robust = table.loc[0.1].xs("sigma", level="parameter")["coverage"]
    assert classical < 0.3 and robust > 0.7
    assert (study.posteriors["ess"] > 400).all()


@pytest.mark.slow
def test_an_informed_prior_narrows_the_limits_and_faults_are_counted(tmp_path):
    priors = {"weak": "default", "flat": lambda p: 0.0, "shape": {"sigma": dist.Normal(0.6, 0.02)}}
    options = {"model": WEIBULL, "betas": 0.4, "replications": 16, "checkpoint": tmp_path}
    with pytest.warns(cy.CyaltWarning, match="100.0% of a setting's posteriors were improper"):
        study = cy.simulate(OVENS, TRUTH, prior=priors, **options)
    widths = study.intervals.query("parameter == 'sigma'").set_index("prior")["width"]
    assert widths["shape"] == pytest.approx(2 * 1.96 * 0.02, rel=0.1) and widths["weak"] > 0.3
    assert study.posteriors["improper"].tolist() == [0, 16, 0]
    priors["shape"] = {"sigma": dist.Normal(0.6, 0.03)}
    with pytest.raises(cy.CyaltError, match="different study"):
        cy.simulate(OVENS, TRUTH, prior=priors, **options)


@pytest.mark.slow
def test_exact_times_have_posteriors():
    plan = cy.Monitoring([80, 120], [40, 40], until=3000)
    options = {"model": WEIBULL, "betas": [0, 0.4], "replications": 16}
    study = cy.simulate(plan, TRUTH, prior={"none": None, "weak": "default"}, **options)
    fits, posteriors = (rows["width"].to_numpy() for _, rows in study.intervals.groupby("prior"))
    np.testing.assert_allclose(posteriors, fits, rtol=0.25)


@pytest.mark.slow
def test_samples_that_say_nothing_of_the_shape_count_as_failed():
    samples = [COUNTS.counts, [[0, 0, 50, 0], [0, 50, 0, 0]], [[0, 0, 0, 50], [9, 14, 14, 13]]]
    options = {"model": WEIBULL, "betas": 0, "prior": "default", "raw": True}
    with pytest.warns(cy.CyaltWarning):
        study = cy.simulate(OVENS, TRUTH, samples=np.array(samples), **options)
    sigmas = study.raw.estimates.query("parameter == 'sigma'")["estimate"]
    assert sigmas.isna().tolist() == [False, True, False]
    assert (study.estimates["failed"] == 1).all()
    limits = study.raw.to_frame().query("parameter == 'sigma' and method == 'posterior'")
    assert (limits["lower"] < limits["upper"]).tolist() == [True, False, True]
    assert study.posteriors[["sampled", "leaning"]].to_numpy().tolist() == [[2, 1]]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The checkpoint .* other library versions")
@pytest.mark.parametrize("name", ["default", "mapping"])
def test_a_checkpoint_of_the_normal_prior_is_never_mixed_with_jeffreys(name, tmp_path):
    stored = Path(__file__).parent / "fixtures" / f"prior_{name}_v2"
    shutil.copytree(stored, tmp_path / "run")
    prior = {"sigma": dist.LogNormal(-0.5, 0.2)} if name == "mapping" else "default"
    options = {"model": WEIBULL, "betas": 0.4, "replications": 4, "checkpoint": tmp_path / "run"}
    with pytest.raises(cy.CyaltError, match='different study.*prior="normal"'):
        cy.simulate(OVENS, TRUTH, prior=prior, **options)
    normal = prior | {...: "normal"} if name == "mapping" else "normal"
    resumed = cy.simulate(OVENS, TRUTH, prior=normal, **options)
    # Half of the replications are stored. The release that stored them gave these means for all.
    means = {"default": [-13.86716, 0.679856, 0.599121], "mapping": [-13.69145, 0.674457, 0.598849]}
    np.testing.assert_allclose(resumed.estimates["mean"], means[name], rtol=0.02)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"intervals": "posterior"}, "needs a `prior`"),
        ({"prior": "default", "intervals": "bca"}, "To compare it with"),
        ({"prior": {"weak": "vague"}}, "A prior is a function"),
        ({"prior": {"shape": dist.Normal()}}, "Unknown parameter in the prior"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(cy.CyaltError, match=message):
        simulated(**options)
