"""An error gives advice that can be followed."""

import ast

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import EVAPORATOR, ROOT

import cyalt_jax as cy

WEIBULL = cy.Model(cy.Weibull(), cy.NoStress())


@pytest.mark.parametrize(("beta", "others"), [(0, []), (1, [80, 130])])
def test_a_runaway_is_named_and_a_smaller_beta_is_offered_only_if_it_helps(beta, others):
    tied = np.append(np.full(20 - len(others), 100.0), others)
    with pytest.raises(cy.EstimationError, match="sigma ran off") as caught:
        cy.fit(cy.Lifetimes(tied, tied), beta=beta, model=WEIBULL)
    assert ("smaller beta" in str(caught.value)) == (beta > 0)


def test_a_runaway_slope_is_named():
    data = cy.Data(cy.Design([0, 1], [10, 20, 30], [20, 20]), [[0, 0, 0, 20], [4, 6, 5, 5]])
    with pytest.raises(cy.EstimationError, match="alpha1 ran off") as caught:
        cy.fit(data, beta=0)
    assert "sigma" not in str(caught.value)


def test_a_tracer_is_sent_to_the_kernels():
    counts = jnp.asarray(EVAPORATOR.counts, float)
    with pytest.raises(cy.CyaltError, match=r"cy\.kernels"):
        jax.grad(lambda beta: cy.fit(EVAPORATOR, beta=beta).divergence)(0.4)
    with pytest.raises(cy.CyaltError, match=r"cy\.kernels"):
        jax.jit(lambda c: cy.fit(cy.Data(EVAPORATOR.design, c), beta=0).divergence)(counts)


def test_one_infinite_quantile_does_not_lose_the_others():
    design = cy.Design([0], [10, 20, 30, 40, 60, 100], [200])
    model = cy.Model(cy.LimitedFailure(cy.Weibull()), cy.NoStress())
    fit = cy.fit(cy.Data(design, [[10, 22, 18, 8, 2, 0, 140]]), beta=0, model=model)
    both, alone = fit.quantile([0.1, 0.5]), fit.quantile(0.1)
    assert [both.value[0], both.lower[0]] == pytest.approx([alone.value, alone.lower])
    assert (both.value[1], both.lower[1], both.upper[1]) == (np.inf, 0, np.inf)
    assert any("infinite" in note for note in both.notes)


def test_no_exception_that_a_user_can_meet_is_without_a_message():
    caught_inside = {"NotBuiltIn", "GivenUp", "CancelledError", "TypeError"}
    for path in (ROOT / "cyalt_jax").rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Raise) and isinstance(node.exc, ast.Name):
                assert node.exc.id in caught_inside or node.exc.id.islower(), (path, node.lineno)


@pytest.mark.parametrize("beta", [0, 0.4])
def test_failures_all_in_one_interval_leave_a_level_ridge_and_no_estimate(beta):
    data = cy.Data(
        cy.Design([80, 120], [300, 600, 1000], [50, 50]), [[0, 0, 5, 45], [0, 0, 30, 20]]
    )
    with pytest.raises(cy.EstimationError, match="no finite estimate"):
        cy.fit(data, beta=beta, model=cy.Model(cy.Weibull(), cy.Arrhenius(unit="celsius")))
