"""What to tell a user whose estimate or null is on a bound of the parameter space."""

import numpy as np

from cyalt_jax.errors import warn
from cyalt_jax.estimation.runners import Runner
from cyalt_jax.estimation.testing.statistics import pull
from cyalt_jax.model.hypothesis import Null, Region, equalities
from cyalt_jax.model.lifetime import LifetimeModel
from cyalt_jax.model.values import Theta

# In standard errors: the two-sided 5% point, so that whatever a Rao test rejects is reported.
_CLEARLY_BEYOND = 1.96


def estimate_notes(runner: Runner, region: Region, beta: np.float64, theta: Theta) -> list[str]:
    """A warning, which is also returned, if the estimate `theta` is on a bound."""
    model = runner.model
    if not (bound := _on_bound(model, region, np.asarray(theta))):
        return []
    note = (
        f"The estimate is on a bound of the parameter space ({equalities(bound)}), where standard "
        "errors and p-values are only rough."
    )
    if beyond := _pulled_beyond(runner, region, beta, theta):
        note += "".join(f" {text}" for text in beyond.values())
    elif any(_is_zero_slope(model, name, value) for name, value in bound.items()):
        note += " A slope of 0 means that the data do not show that stress shortens life."
    warn(note)
    return [note]


def null_notes(runner: Runner, null: Null, beta: np.float64, is_two_sided: bool) -> list[str]:
    """The Rao test is two-sided even on a bound, so it can reject for a reason ruled out."""
    tested = np.where(null.restricted.free, np.nan, null.restricted.lower)
    bound = _on_bound(runner.model, null.full, tested)
    beyond = {}
    if bound and is_two_sided:
        beyond = _pulled_beyond(runner, null.full, beta, runner.fit(null.restricted, beta).theta)
    notes = []
    for name in bound:
        note = f"The null puts {name} on a bound of the parameter space. "
        if name in beyond:
            note += f"This test counts evidence from either side of it. {beyond[name]}"
            warn(note)
        else:
            note += "The usual two-sided reference is kept, which errs towards large p-values."
        notes.append(note)
    return notes


def _on_bound(model: LifetimeModel, region: Region, theta: np.ndarray) -> dict[str, float]:
    bound = region.free & ((theta <= region.lower) | (theta >= region.upper))
    return {name: float(theta[i]) for i, name in enumerate(model.parameters) if bound[i]}


def _pulled_beyond(
    runner: Runner, region: Region, beta: np.float64, theta: Theta
) -> dict[str, str]:
    """A sentence on each parameter that the data would move well beyond its bound."""
    model, pulls = runner.model, runner.map(pull, (region,), theta, runner.sums(beta, theta))
    outward = np.where(theta <= region.lower, -pulls, np.where(theta >= region.upper, pulls, 0))
    sentences = {}
    for name, value, distance in zip(model.parameters, theta, outward, strict=True):
        if not distance > _CLEARLY_BEYOND:
            continue
        sentences[name] = f"The data put {name} {distance:.1f} standard errors beyond its bound"
        if _is_zero_slope(model, name, value):
            sentences[name] += (
                ": life rises with stress, which the link rules out. Check that the stresses are "
                "with the right groups. If they are, use a link that allows it, such as "
                "cy.LogLinear(slopes=cy.REAL)."
            )
        else:
            sentences[name] += ". Widen the bound, or try another model."
    return sentences


def _is_zero_slope(model: LifetimeModel, name: str, value: float) -> bool:
    domain = model.parameters[name]
    return name in model._slopes and value == 0 and 0 in (domain.lower, domain.upper)
