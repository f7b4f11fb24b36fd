"""Several models fitted to the same data."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from cyalt_jax import validation
from cyalt_jax.errors import CyaltError
from cyalt_jax.estimation.cell_checks import loglik
from cyalt_jax.estimation.equations import sensitivity, weighted_divergence
from cyalt_jax.estimation.runners import Runner
from cyalt_jax.estimation.sandwich import inverse_in
from cyalt_jax.inference.arguments import fixed_beta, runner_for
from cyalt_jax.inference.diagnostics.diagnosis import checks_of
from cyalt_jax.inference.fits.fit_result import Fit
from cyalt_jax.inference.fits.fitting import fit
from cyalt_jax.inference.observations import Observations, prepared
from cyalt_jax.losses.choice import LossArgument
from cyalt_jax.model.hypothesis import Region, region_of
from cyalt_jax.model.lifetime import LifetimeModel
from cyalt_jax.model.values import Theta, checked_values, named
from cyalt_jax.schemes.scheme import Cells, Sample
from cyalt_jax.status import succeeded

if TYPE_CHECKING:
    import pandas as pd

Start = Mapping[str, float]

_MEASURES = ("estimated", "divergence", "loglik", "aic", "bic")


def compare_models(
    data: Observations,
    models: Sequence[LifetimeModel] | Mapping[str, LifetimeModel],
    *,
    beta: float,
    start: Start | Mapping[str, Start] | None = None,
    loss: LossArgument = None,
) -> "pd.DataFrame":
    """Fit several models to the same data, and rank them.

    Args:
        data, loss: As in `fit`.
        models: A list of models, or a mapping from labels to models.
        beta: One number for all of them.
        start: Values that are tried besides the starts from the data. Each model takes those that
            it has. It can also hold one such mapping for each of some labels.

    Returns:
        A DataFrame with a row per model, best first. The order is by `criterion`, the divergence's
        information criterion, which is AIC at β = 0. Above that, `aic` and `bic` are swayed by the
        outliers that the fit ignores. A model that fails keeps its row, with the reason as its
        `status`.
    """
    import pandas as pd

    beta, labelled = fixed_beta(beta), _labelled(models)
    data, loss = prepared(data, loss, [beta])
    labelled = [(label, _bound(model, data)) for label, model in labelled]
    if data.causes and len({bool(model.causes) for _, model in labelled}) > 1:
        raise CyaltError(
            "Models with causes explain more of the data than those without, so their criteria do "
            "not compare. Give every model the causes, or pool them: cy.Data(design, counts)."
        )
    rows = []
    for (label, model), values in zip(labelled, _starts(labelled, start), strict=True):
        row: dict[str, str | float] = {"model": label}
        try:
            completed = _completed(values, runner_for(data, model, loss, betas=[beta]), beta)
            fitted = fit(data, beta=beta, model=model, start=completed, loss=loss)
        except CyaltError as error:
            row["status"] = f"failed: {error}"
        else:
            row |= {name: getattr(fitted, name) for name in _MEASURES}
            row |= {"criterion": criterion_of(fitted), "status": str(fitted.status)}
        rows.append(row)
    table = pd.DataFrame(rows, columns=["model", *_MEASURES, "criterion", "status"])
    table = table.astype({"estimated": "Int64"})
    return table.sort_values("criterion", kind="stable", ignore_index=True)


def _labelled(
    models: Sequence[LifetimeModel] | Mapping[str, LifetimeModel],
) -> list[tuple[str, LifetimeModel]]:
    if isinstance(models, Mapping) and models:
        pairs = list(models.items())
    else:
        pairs = [(str(model), model) for model in validation.listed(models or [], "models")]
    return [
        (label, validation.instance(model, LifetimeModel, "Each model")) for label, model in pairs
    ]


def _bound(model: LifetimeModel, data: Observations) -> LifetimeModel:
    """With the parameters of any factors. If that fails, the model's row will say why."""
    try:
        return model._bound_to(data.design)
    except CyaltError:
        return model


def _starts(
    labelled: Sequence[tuple[str, LifetimeModel]], start: Start | Mapping[str, Start] | None
) -> list[Start]:
    """Each model's share of `start`. A slip in it raises, and is not taken for a failed fit."""
    start = {} if start is None else start
    if not isinstance(start, Mapping):
        raise CyaltError("start must map parameter names to values, or labels to such mappings.")
    if any(isinstance(entry, Mapping) for entry in start.values()):
        for label in start:
            validation.choice(label, dict(labelled), "model label")
        return [checked_values(model, start.get(label, {}), "start") for label, model in labelled]
    names = dict.fromkeys(name for _, model in labelled for name in model.parameters)
    for name in start:
        validation.choice(name, names, "parameter")
    return [
        checked_values(model, {k: v for k, v in start.items() if k in model.parameters}, "start")
        for _, model in labelled
    ]


def _completed(values: Start, runner: Runner, beta: float) -> Start | None:
    """Parameters that `values` leaves out start where the search from the data alone ends."""
    model = runner.model
    if len(values) in (0, len(model.parameters)):
        return values or None
    found = runner.fit(region_of(model), beta)
    return {**named(model, np.asarray(found.theta).tolist()), **values}


def information_criterion(
    region: Region, cells: Cells, sample: Sample, theta: Theta
) -> tuple[Array, Array]:
    """2n·divergence / (1 + beta) + 2·tr(J⁻¹K) - 2·(a perfect fit's log-likelihood); and tr(J⁻¹K).

    The trace is by how much a fit looks better on its own data than on new data. At beta = 0 it
    counts the parameters, and the last term, which no model changes, then makes the sum AIC.
    """
    misfit = sample.units * weighted_divergence(cells, sample) / (1 + sample.beta)
    bread = inverse_in(region, theta, sensitivity(cells, sample))
    optimism = jnp.trace(bread @ sample.variability(cells))
    return 2 * (misfit + optimism - sample.perfect_loglik()), optimism


def criterion_of(fitted: Fit) -> float:
    if fitted.beta == 0 and fitted._loss.is_likelihood_at_zero:
        return fitted.aic  # The same number, but for rounding.
    return float(_criterion_and_trace(fitted)[0])


def criterion_scale(fitted: Fit) -> float:
    """What a gap of 1 in AIC is in this fit's criterion: the mean eigenvalue of J⁻¹K."""
    if not fitted.estimated or (fitted.beta == 0 and fitted._loss.is_likelihood_at_zero):
        return 1.0
    return float(_criterion_and_trace(fitted)[1]) / fitted.estimated


def _criterion_and_trace(fitted: Fit) -> tuple[Array, Array]:
    at = np.float64(fitted.beta), fitted._theta, fitted._theta
    return fitted._runner.on_cells(information_criterion, (fitted._region,), *at)


def aic_without(fitted: Fit, records: np.ndarray) -> float:
    """That of the maximum likelihood fit to the other lifetimes, or NaN if there is none."""
    rest = checks_of(fitted).set_aside(records, np.empty(0))
    if not succeeded(int((found := rest.fit(fitted._region, np.float64(0))).status)):
        return np.nan
    return 2 * fitted.estimated - 2 * float(rest.by_likelihood(loglik, found.theta))
