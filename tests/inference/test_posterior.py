"""`cy.posterior`, against quadrature, a published example and hand-written densities."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from posterior_support import COUNTS, OVENS, WEIBULL, assert_draws_match_grid, shape_prior
from scipy import linalg, stats
from scipy.stats import qmc
from support import EVAPORATOR, ROOT, run_python, vector

import cyalt_jax as cy

X = 11604.518 / (np.array([80, 120]) + 273.15)


def cells_by_hand(alpha0, energy, sigma):
    """[..., group, cell]"""
    log_scale = (alpha0[..., None] + energy[..., None] * X)[..., None]
    z = (np.log([300, 600, 1000]) - log_scale) / sigma[..., None, None]
    return -np.diff(np.exp(-np.exp(z)), prepend=1, append=0)


def information_by_hand(x):
    """Fisher's, at [..., (alpha0, energy, log sigma)]. A complex step gives the derivatives."""
    moved = np.moveaxis(x[..., None, :] + 1e-20j * np.eye(3), -1, 0)
    cells = cells_by_hand(*moved[:2], np.exp(moved[2])).reshape(*x.shape, -1)
    roots = 1e20 * cells.imag / np.sqrt(cells.real + 1e-300)
    return 50 * roots @ roots.mT


def log_default_by_hand(centre, alpha0, energy, sigma, size=3):
    """As a density of log sigma. With a `size` of 2, sigma has a prior of its own."""

    def log_factor(x):
        floor = 1e-6 * linalg.block_diag(np.mean([[X**0, X], [X, X**2]], -1) / 25, 1 / 4)
        information = information_by_hand(x) * (1 + 1e-10 * np.eye(3)) + floor
        return np.linalg.slogdet(information[..., :size, :size])[1] / 2

    at = np.array([*centre[:2], np.log(centre[2])])
    information = information_by_hand(at)
    ridge = np.append(-np.linalg.solve(information[:2, :2], information[:2, 2]), 1)
    trend = (log_factor(at + 1e-4 * ridge) - log_factor(at - 1e-4 * ridge)) / 2e-4
    factor = log_factor(np.stack([alpha0, energy, np.log(sigma)], -1))
    factor -= trend * np.log(sigma) * (0.5 if size == 3 else 1)
    return factor + log_normal_by_hand(centre, alpha0, energy, sigma if size == 3 else centre[2])


def log_normal_by_hand(centre, alpha0, energy, sigma):
    """Normal in log life at the tested stresses and in log sigma, as a density of log sigma."""
    gaps = (alpha0 - centre[0])[..., None] + (energy - centre[1])[..., None] * X
    return -np.mean(gaps**2, -1) / 50 - np.log(sigma / centre[2]) ** 2 / 8


def loss_by_hand(counts, cells, beta):
    if beta == 0:
        return -np.sum(counts * np.log(cells + 1e-300), (-2, -1))
    units = counts.sum(1, keepdims=True)
    terms = units * cells ** (1 + beta) - (1 + 1 / beta) * counts * cells**beta
    return terms.sum((-2, -1)) / (1 + beta)


def warned(*arguments, **options):
    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always")
        post = cy.posterior(*arguments, **options)
    said = [str(each.message) for each in seen if each.category is cy.CyaltWarning]
    assert set(said) <= set(post.notes)
    return post, " ".join(said)


@pytest.fixture(scope="module")
def robust():
    return cy.posterior(COUNTS, beta=0.5, model=WEIBULL)


@pytest.mark.parametrize(
    ("counts", "beta", "bounds"),
    [
        (COUNTS.counts, 0, None),
        (COUNTS.counts, 0.5, None),
        (COUNTS.counts, 0, {"sigma": (0.6, 0.7), "alpha0": (-12, None)}),
        # The estimate of the slope is on its bound.
        ([[9, 14, 14, 13], [8, 12, 14, 16]], 0, None),
    ],
)
def test_the_draws_match_quadrature(counts, beta, bounds):
    data, options = cy.Data(OVENS, counts), {"beta": beta, "model": WEIBULL, "bounds": bounds}
    post = cy.posterior(data, draws=2000, **options)
    with warnings.catch_warnings(action="ignore"):
        centre = vector(cy.fit(data, **options).params)
    low, high = np.log((bounds or {}).get("sigma", (0.25, 2.0)))
    points = qmc.scale(qmc.Sobol(3, seed=0).random(2**17), [6, 0, low], [7.6, 1.6, high])
    energy, sigma = points[:, 1], np.exp(points[:, 2])
    theta = points[:, 0] - energy * X[1], energy, sigma
    logs = -post.weight * loss_by_hand(data.counts, cells_by_hand(*theta), beta)
    logs += log_default_by_hand(centre, *theta)
    weights = np.exp(logs - logs.max()) * (theta[0] > (-12 if bounds else -np.inf))
    for (name, draws), values in zip(post.draws.items(), theta, strict=True):
        assert draws.shape == (4, 2000)
        assert_draws_match_grid(draws, values, weights, post.ess[name])
    if bounds:
        assert 0.6 <= post.draws["sigma"].min() < post.draws["sigma"].max() <= 0.7


def test_a_prior_on_a_quantile_matches_a_grid_in_that_quantile():
    """The grid's axes are log B1 at 60 degrees, the energy and log sigma: it has no Jacobian."""
    prior = {
        cy.Quantile(0.01, at=60): dist.LogNormal(6, 0.4),
        "activation_energy": dist.Normal(0.6, 0.2),
        "sigma": dist.LogNormal(-0.5, 0.3),
    }
    post = cy.posterior(COUNTS, beta=0, model=WEIBULL, prior=prior, draws=2000)
    middle, spreads = np.array([6, 0.6, -0.5]), np.array([0.4, 0.2, 0.3])
    steps = 8 * qmc.Sobol(3, seed=0).random(2**19) - 4
    log_life, energy, log_sigma = (middle + spreads * steps).T
    sigma = np.exp(log_sigma)
    alpha0 = log_life - energy * 11604.518 / 333.15 - sigma * np.log(-np.log(0.99))
    logs = -loss_by_hand(COUNTS.counts, cells_by_hand(alpha0, energy, sigma), 0)
    logs -= (steps**2).sum(1) / 2
    weights = np.exp(logs - logs.max()) * (energy > 0)
    for (name, draws), values in zip(post.draws.items(), (alpha0, energy, sigma), strict=True):
        assert_draws_match_grid(draws, values, weights, post.ess[name])


def test_other_numbers_in_a_prior_compile_nothing(compilations):
    for mean in (-0.5, -0.3):
        compilations.clear()
        post = cy.posterior(
            COUNTS, beta=0, model=WEIBULL, prior={"sigma": dist.LogNormal(mean, 0.01)}
        )
        assert np.log(post.params["sigma"]) == pytest.approx(mean, abs=0.005)
    assert not compilations


def test_the_log_density_is_the_formula_and_is_pure_jax(robust):
    fit = cy.fit(COUNTS, beta=0.5, model=WEIBULL)
    at = WEIBULL, OVENS, COUNTS.counts, 0.5, fit.params
    ratio = np.linalg.solve(cy.kernels.sensitivity(*at), cy.kernels.variability(*at))
    assert robust.weight == pytest.approx(3 / np.trace(ratio), rel=1e-5)

    def by_hand(theta):
        loss = loss_by_hand(COUNTS.counts, cells_by_hand(*theta.T), 0.5)
        prior = log_default_by_hand(vector(fit.params), *theta.T) - np.log(theta[:, 2])
        return prior - robust.weight * loss

    thetas = np.stack([draws[0, :5] for draws in robust.draws.values()], 1)
    found = jax.jit(jax.vmap(robust.log_density))(thetas)
    np.testing.assert_allclose(np.diff(found), np.diff(by_hand(thetas)), atol=1e-6)
    steps = 1e-6 * np.eye(3)
    slopes = (by_hand(thetas[0] + steps) - by_hand(thetas[0] - steps)) / 2e-6
    gradient = jax.grad(robust.log_density)(dict(zip(fit.params, thetas[0], strict=True)))
    np.testing.assert_allclose([gradient[name] for name in fit.params], slopes, rtol=1e-4)
    assert robust.log_density({**fit.params, "sigma": -1.0}) == -np.inf


@pytest.mark.slow
def test_the_other_priors_are_their_formulas(robust):
    centre = vector(cy.fit(COUNTS, beta=0, model=WEIBULL).params)
    thetas = np.stack([draws[0, :5] for draws in robust.draws.values()], 1)
    (*life, sigma), shape = thetas.T, {"sigma": dist.LogNormal(-0.5, 0.2)}
    own = stats.lognorm.logpdf(sigma, 0.2, scale=np.exp(-0.5))
    for prior, logs in [
        ("normal", log_normal_by_hand(centre, *life, sigma) - np.log(sigma)),
        (shape, own + log_default_by_hand(centre, *life, sigma, size=2)),
        (shape | {...: "normal"}, own + log_normal_by_hand(centre, *life, centre[2])),
    ]:
        post = cy.posterior(COUNTS, beta=0, model=WEIBULL, prior=prior)
        logs = logs - loss_by_hand(COUNTS.counts, cells_by_hand(*life, sigma), 0)
        found = jax.vmap(post.log_density)(thetas)
        np.testing.assert_allclose(np.diff(found), np.diff(logs), atol=1e-6)
        assert ("Jeffreys" in post.prior) == (prior is shape)


def test_without_calibration_it_is_too_wide_and_says_so():
    spreads = [
        cy.posterior(EVAPORATOR, beta=1, calibrate=each).interval("alpha1") for each in (1, 0)
    ]
    stderr = cy.fit(EVAPORATOR, beta=1).stderr["alpha1"]
    assert spreads[0].stderr == pytest.approx(stderr, rel=0.25)
    assert spreads[1].stderr > 1.8 * stderr
    assert "calibrate=False" in spreads[1].notes[0] and not spreads[0].notes


def test_life_in_use_is_that_of_each_draw(robust):
    p = robust.draws
    log_scale = p["alpha0"] + p["activation_energy"] * 11604.518 / 303.15
    life = stats.weibull_min(1 / p["sigma"], scale=np.exp(log_scale))
    pairs = [
        (robust.quantile([0.1], at=30), life.ppf(0.1)),
        (robust.mean(at=30), life.mean()),
        (robust.reliability(2e4, at=30), life.sf(2e4)),
        (robust.acceleration_factor(120, at=80), np.exp(p["activation_energy"] * np.ptp(X))),
        (robust.interval(lambda p: 1 / p["sigma"]), 1 / p["sigma"]),
    ]
    for found, draws in pairs:
        figures = np.ravel([found.lower, found.value, found.upper])
        np.testing.assert_allclose(figures, np.quantile(draws, [0.025, 0.5, 0.975]), rtol=1e-5)
        assert found.method == "posterior"
    lower = robust.interval("sigma", confidence=0.9, side="lower")
    assert (lower.lower, lower.upper) == (pytest.approx(np.quantile(p["sigma"], 0.1)), np.inf)
    with pytest.raises(cy.CyaltError, match="Leave out `method`"):
        robust.interval("sigma", method="profile")
    with pytest.raises(cy.EstimationError, match="undefined at"):
        robust.interval(lambda p: jnp.log(p["sigma"] - 0.6))


def test_the_time_unit_moves_the_intercept_alone(robust):
    data = cy.Data(OVENS.replace(inspections=[3e8, 6e8, 1e9]), COUNTS.counts)
    other = cy.posterior(data, beta=0.5, model=WEIBULL)
    moved = np.array(list(robust.draws.values()))[:, 0, :2].T
    logs = [
        [post.log_density(x + shift) for x in moved]
        for post, shift in [(robust, 0), (other, np.array([np.log(1e6), 0, 0]))]
    ]
    assert np.diff(logs[0]) == pytest.approx(np.diff(logs[1]), abs=1e-5)


def test_a_seed_repeats_and_known_values_stay(robust):
    again = cy.posterior(COUNTS, beta=0.5, model=WEIBULL, seed=jax.random.key(0))
    np.testing.assert_array_equal(again.draws["sigma"], robust.draws["sigma"])
    post = cy.posterior(COUNTS, beta=0, model=WEIBULL, known={"sigma": 0.5})
    assert (post.draws["sigma"] == 0.5).all() and "sigma" not in post.rhat
    free = {name: post.params[name] for name in post.rhat}
    assert post.log_density(free) == post.log_density(post.params)
    assert not post.notes
    assert "sigma = 0.5" in str(post) and "Jeffreys', times a joint normal: alpha0" in str(post)


@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_the_checks_agree_with_arviz(robust, monkeypatch, tmp_path):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    import arviz

    data = robust.to_arviz()
    for name in robust.rhat:
        assert robust.rhat[name] == pytest.approx(float(arviz.rhat(data)[name]), abs=1e-3)
        assert 0.3 < robust.ess[name] / float(arviz.ess(data)[name]) < 1.05


def test_short_chains_draw_a_warning():
    assert "more `draws`" in warned(COUNTS, beta=0.5, model=WEIBULL, draws=50)[1]


def test_a_result_that_leans_on_the_default_prior_says_so():
    data = cy.Data(OVENS, [[0, 0, 0, 50], [9, 14, 14, 13]])
    post, said = warned(data, beta=0, model=WEIBULL)
    assert "no estimate" in said and "activation_energy leans on the default prior" in said
    life = post.quantile(0.1, at=30)
    assert life.upper > 1e4 * life.lower
    few = warned(cy.Data(OVENS, [[0, 0, 0, 50], [2, 2, 2, 44]]), beta=0, model=WEIBULL)[1]
    assert "no estimate" in few


@pytest.mark.parametrize("beta", [0, 0.5])
@pytest.mark.parametrize(
    ("counts", "cause"),
    [
        ([[0, 0, 0, 50]] * 2, "no failures"),
        ([[0, 0, 50, 0], [0, 50, 0, 0]], "the same life"),
        ([[0, 0, 5, 45], [0, 0, 30, 20]], "the same life"),
        ([[5, 0, 0, 45], [30, 0, 0, 20]], "in the first interval"),
    ],
)
def test_counts_that_say_nothing_of_the_shape_have_no_posterior(counts, cause, beta):
    with pytest.raises(cy.EstimationError, match=f"{cause}.*needs a `prior`"):
        cy.posterior(cy.Data(OVENS, counts), beta=beta, model=WEIBULL)


@pytest.mark.slow
def test_failures_at_one_time_have_a_posterior_only_with_a_prior_on_the_shape():
    data, model = cy.Lifetimes([100] * 6, [100] * 6), cy.Model(cy.Weibull(), cy.NoStress())
    for beta, prior in [(0, None), (0.5, None), (0, "normal"), (0, {"alpha0": dist.Normal(5)})]:
        with pytest.raises(cy.EstimationError, match="no finite estimate.*needs a `prior`"):
            cy.posterior(data, beta=beta, model=model, prior=prior)
    post = warned(data, beta=0, model=model, prior={"sigma": dist.LogNormal(-1, 0.2)})[0]
    # Six densities, and the width of alpha0, give sigma^-5, which moves its log by 5 variances.
    assert np.log(post.params["sigma"]) == pytest.approx(-1 - 5 * 0.2**2, abs=0.02)


@pytest.mark.parametrize(
    ("counts", "sigma", "highest"),
    [
        ([0, 10, 11, 0, 0, 10, 10, 0, 0], (0.05, 0.05), 7.5),
        # The bounds cut one mode in half, which Laplace's approximation does not see.
        ([0, 10, 10, 0, 0, 10, 10, 0, 0], (0.05, 0.05), 7.003),
        ([2, 9, 9, 2, 0, 10, 10, 0, 0], (0.03, 0.09), 7.5),
    ],
)
def test_separate_modes_get_their_true_weights(counts, sigma, highest):
    # About half of the units fail early, and half late.
    design = cy.Design([0], [100, 110, 120, 130, 1000, 1100, 1200, 1300], [sum(counts)])
    known, bounds = {"alpha1": 0}, {"alpha0": (4, highest)}
    if sigma[0] == sigma[1]:
        known["sigma"] = sigma[0]
    else:
        bounds["sigma"] = sigma
    post, said = warned(cy.Data(design, [counts]), beta=1, known=known, bounds=bounds)
    assert not said

    unit = qmc.Sobol(2, seed=0).random(2**15)
    alpha0, sigmas = 4 + (highest - 4) * unit[:, 0], sigma[0] + np.ptp(sigma) * unit[:, 1]
    logs = np.array(jax.vmap(post.log_density)(np.column_stack([alpha0, 0 * alpha0, sigmas])))
    weights = np.exp(logs - logs.max())
    early = weights[alpha0 < 6].sum() / weights.sum()
    assert 0.05 < early < 0.95
    assert np.mean(post.draws["alpha0"] < 6) == pytest.approx(early, abs=0.02)
    assert post.modes.query("alpha0 < 6")["share"].sum() == pytest.approx(early, abs=0.02)
    assert_draws_match_grid(post.draws["alpha0"], alpha0, weights, post.ess["alpha0"])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"prior": lambda p: p["shape"]}, "Unknown parameter 'shape'"),
        ({"prior": {"shape": dist.Normal()}}, "Unknown parameter in the prior: 'shape'"),
        ({"prior": {"sigma": 0.5}}, "objects with `log_prob`"),
        ({"prior": dist.Normal()}, "objects with `log_prob`"),
        ({"prior": {...: "flat"}}, 'or is "default" or "normal"'),
        ({"prior": "flat"}, "objects with `log_prob`"),
        ({"prior": lambda p: stats.norm.logpdf(p["sigma"])}, "cannot trace the prior"),
        ({"prior": lambda p: jnp.ones(2) * p["sigma"]}, "Add them up"),
        ({"prior": {"sigma": dist.Uniform(-2, -1)}}, "outside its range"),
        ({"prior": {"sigma": dist.Normal()}, "known": {"sigma": 1}}, "known, and has a prior"),
        ({"known": {"alpha0": 0, "activation_energy": 1, "sigma": 1}}, "Every parameter is known"),
        ({"draws": 3}, "draws"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(cy.CyaltError, match=message):
        cy.posterior(COUNTS, beta=0, model=WEIBULL, **options)


def test_a_slope_that_the_design_cannot_show_needs_a_prior():
    data = cy.Data(cy.Design([120], [300, 600, 1000], [50]), [[9, 14, 14, 13]])
    with pytest.raises(cy.EstimationError, match="Give one of them a `prior`"):
        cy.posterior(data, beta=0, model=WEIBULL)


@pytest.mark.slow
def test_a_prior_on_a_slope_that_the_data_cannot_show_comes_back_unchanged():
    data = cy.Data(cy.Design([120], [300, 600, 1000], [50]), [[9, 14, 14, 13]])
    prior = {"activation_energy": dist.Uniform(0.5, 0.9)}
    post = cy.posterior(data, beta=0.4, model=WEIBULL, prior=prior, draws=2000)
    grid, name = np.linspace(0.5, 0.9, 4001), "activation_energy"
    assert_draws_match_grid(post.draws[name], grid, np.ones_like(grid), post.ess[name])
    np.testing.assert_allclose(cy.plots.posterior(post, name).lines[0].get_ydata(), 2.5)


def test_a_prior_that_is_nan_is_an_error():
    with pytest.raises(cy.CyaltError, match="The prior is NaN at alpha0"):
        cy.posterior(COUNTS, beta=0, model=WEIBULL, prior=lambda p: jnp.log(p["sigma"] - 0.5))


@pytest.mark.slow
def test_a_flat_prior_is_flagged_only_where_the_posterior_is_improper():
    def flat(p):
        return -jnp.log(p["sigma"])

    assert "improper" in warned(EVAPORATOR, beta=0.4, prior=flat)[1]
    assert not warned(EVAPORATOR, beta=0, prior=flat)[1]
    no_failures = cy.Data(EVAPORATOR.design, [[0] * 6 + [140], [0] * 6 + [60]])
    assert "improper" in warned(no_failures, beta=0, prior=flat)[1]


@pytest.mark.slow
def test_the_published_example():
    data = cy.Lifetimes([1180, 1842, 2000], [1180, 1842, np.inf], counts=[1, 1, 16])
    model = cy.Model(cy.Weibull(), cy.NoStress())
    post, said = warned(data, beta=0, model=model, prior=shape_prior, draws=20_000)
    assert "improper" not in said and "R-hat" not in said
    assert post.interval(lambda p: 1 / p["sigma"]).value == pytest.approx(2.361, abs=0.02)
    found = post.reliability(3000, confidence=0.9, side="lower")
    assert (found.value, found.lower) == pytest.approx((0.7697, 0.5077), abs=0.008)
    assert cy.plots.posterior(post, "sigma").lines[0].get_label() == "Prior, not to scale"


class KhamisHiggins(cy.LifetimeModel):
    parameters = {"a0": cy.REAL, "a1": cy.REAL, "shape": cy.POSITIVE}

    def hazard(self, t, stress, p):
        return p["shape"] * t ** (p["shape"] - 1) * jnp.exp(p["a0"] + p["a1"] * stress)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("file", "model"),
    [
        ("evaporator", KhamisHiggins()),
        ("lifetimes", cy.Model(cy.Weibull(), cy.Formula("arrhenius(celsius) + vendor"))),
        ("causes", cy.CompetingRisks({"wear": WEIBULL, "shock": WEIBULL})),
    ],
)
def test_other_models_and_data_agree_with_their_fits(file, model):
    data = cy.read(ROOT / "examples" / f"{file}.csv")
    post, fit = cy.posterior(data, beta=0.4, model=model), cy.fit(data, beta=0.4, model=model)
    table = post.to_frame(confidence=0.8)
    assert ((table["lower"] < vector(fit.params)) & (vector(fit.params) < table["upper"])).all()
    # By parts, (theta - mean)·gradient has the mean -p, and for a normal the variance 2p.
    thetas = np.stack([draws.ravel()[::8] for draws in post.draws.values()], 1)
    gradients = jax.vmap(jax.grad(post.log_density))(thetas)
    size, products = thetas.shape[1], np.sum((thetas - thetas.mean(0)) * gradients, 1)
    assert abs(products.mean() + size) < 4 * products.std() / np.sqrt(len(thetas)) < size / 3


class OwnGamma(cy.Distribution):
    parameters = {"shape": cy.POSITIVE}

    def cdf(self, z, p):
        return jax.scipy.special.gammainc(p["shape"], jnp.exp(z))


@pytest.mark.slow
def test_a_model_with_no_second_derivative_has_a_posterior():
    model = cy.Model(OwnGamma(), WEIBULL.link)
    post = warned(COUNTS, beta=0, model=model, draws=100, chains=1)[0]
    fit, table = cy.fit(COUNTS, beta=0, model=model), post.to_frame()
    assert (abs(table["median"] - vector(fit.params)) < vector(fit.stderr)).all()
    np.testing.assert_allclose(table["sd"], vector(fit.stderr), rtol=0.5)


def test_the_plot_shows_both_densities(robust):
    ax = cy.plots.posterior(robust, "sigma")
    values, density = ax.lines[0].get_data()
    centre = vector(cy.fit(COUNTS, beta=0.5, model=WEIBULL).params)
    life = (np.full_like(values, each) for each in vector(robust.params)[:2])
    logs = log_default_by_hand(centre, *life, values) - np.log(values)
    np.testing.assert_allclose(density / density.max(), np.exp(logs - logs.max()), rtol=1e-5)
    assert ax.lines[0].get_label() == "Prior, not to scale"
    heights, edges, _ = ax.patches[0].get_data()
    assert heights @ np.diff(edges) == pytest.approx(0.996, abs=1e-3)
    with pytest.raises(cy.CyaltError, match="Unknown parameter"):
        cy.plots.posterior(robust, "shape")


def test_nothing_but_sampling_imports_the_sampler():
    code = "import sys, cyalt_jax as cy; cy.fit, cy.simulate, cy.power, cy.plots.posterior"
    assert run_python(f"{code}; print('blackjax' in sys.modules)") == "False\n"
