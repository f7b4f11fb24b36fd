"""A posterior's draws, and what follows from them."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array

from cyalt_jax import validation
from cyalt_jax.arrays import Params
from cyalt_jax.data.design import Design
from cyalt_jax.errors import CyaltError, EstimationError
from cyalt_jax.inference.fits.predictions import Predictions
from cyalt_jax.inference.limits.forecasts import PREDICTION, Fleet
from cyalt_jax.inference.limits.intervals import Interval, Limits, Quantity, normal_quantile
from cyalt_jax.inference.observations import Observations
from cyalt_jax.inference.posteriors.density import BayesianModel, WeightedData, log_density_of_theta
from cyalt_jax.inference.posteriors.modes import Modes
from cyalt_jax.inference.posteriors.rows import Chains, percentiles, values_of_draws
from cyalt_jax.model.coordinates import to_theta
from cyalt_jax.model.hypothesis import Region, equalities
from cyalt_jax.model.lifetime import LifetimeModel, require_unchanged
from cyalt_jax.model.values import as_theta, named
from cyalt_jax.runtime.compiled import compiled
from cyalt_jax.summary import Summary

if TYPE_CHECKING:
    import pandas as pd

_log_density = compiled(log_density_of_theta)


@dataclass(frozen=True, repr=False, eq=False)
class Posterior(Predictions):
    """What `posterior` returns.

    Its `quantile`, `mean`, `reliability`, `acceleration_factor` and `interval` give the posterior
    median, with equal-tailed credible limits. `predict_failures` and `predict_life` give those of
    the posterior predictive distribution. None takes a `method`, `replications` or `seed`.

    Attributes:
        data: The data.
        model: The model, with any formula tied to the data's variables.
        beta: The β that was used.
        prior: The prior, in words.
        notes: Sentences that say where the result needs care.
    """

    data: Observations
    model: LifetimeModel
    beta: float
    prior: str
    notes: tuple[str, ...]
    _bayesian: BayesianModel
    _weighted: WeightedData
    _modes: Modes
    _chains: Chains
    _distributions: Mapping[str, Any]

    @property
    def draws(self) -> Mapping[str, np.ndarray]:
        """Each parameter's draws, [chain, draw]. Those of a known one are all alike."""
        return named(self.model, validation.frozen(np.moveaxis(self._chains.theta, -1, 0)))

    @property
    def params(self) -> Mapping[str, float]:
        """The posterior medians, by name."""
        return named(self.model, self._theta.tolist())

    @property
    def weight(self) -> float:
        """The factor w on the loss, which is 1 at β = 0 and with `calibrate=False`."""
        return float(self._weighted.weight)

    @property
    def rhat(self) -> Mapping[str, float]:
        """Each free parameter's rank-normalised split R-hat."""
        return self._of_free(self._chains.mixing.rhat)

    @property
    def ess(self) -> Mapping[str, float]:
        """Each free parameter's effective sample size, the lesser of the bulk's and the tails'."""
        return self._of_free(self._chains.mixing.ess)

    @property
    def divergences(self) -> int:
        """The number of divergent transitions after the warm-up."""
        return int(self._chains.divergences)

    @property
    def modes(self) -> "pd.DataFrame":
        """A row for each mode that was found, with its `share` of the mass, the heaviest first."""
        import pandas as pd

        x, share = self._modes.x, self._chains.mode_shares
        table = pd.DataFrame(to_theta(self.model, x), columns=list(self.model.parameters))
        table.insert(0, "share", share, allow_duplicates=True)
        return table.iloc[np.argsort(-share)[: np.count_nonzero(share)]].reset_index(drop=True)

    def log_density(self, params: Mapping[str, ArrayLike] | ArrayLike) -> Array:
        """The log posterior up to a constant, as a pure JAX function.

        Args:
            params: The parameters on their own scales, by name or in the model's order. Known ones
                can be left out of a mapping.

        Returns:
            The log density, which is -inf outside the bounds.
        """
        params = self._known | dict(params) if isinstance(params, Mapping) else params
        return _log_density(self._bayesian, self._weighted, as_theta(self.model, params))

    def to_arviz(self) -> Any:
        """The free parameters' draws, for ArviZ's plots and further checks."""
        try:
            import arviz
        except ImportError:
            raise CyaltError("This needs ArviZ. Install it with `pip install arviz`.") from None
        draws = {name: np.array(self.draws[name]) for name in self.rhat}
        if arviz.__version__.startswith("0."):
            return arviz.from_dict(posterior=draws)
        return arviz.from_dict({"posterior": draws})

    def to_frame(self, *, confidence: float = 0.95) -> "pd.DataFrame":
        """A row per parameter, with its median, spread, limits at `confidence` and checks."""
        import pandas as pd

        draws, (rhat, ess) = self._pooled.T, self._chains.mixing
        median, lower, upper = percentiles(draws, credible_shares(confidence, "both"))
        spread = np.where(self._region.free, draws.std(1, ddof=1), 0.0)
        columns = {"parameter": list(self.model.parameters), "median": median, "sd": spread}
        return pd.DataFrame(columns | {"lower": lower, "upper": upper, "rhat": rhat, "ess": ess})

    def summary(self) -> Summary:
        """The model, the prior, the parameters and the notes, as the posterior prints."""
        chains, draws, _ = self._chains.theta.shape
        facts = [
            ("Model", str(self.model)),
            ("Data", self.data.headline),
            ("Prior", self.prior),
            ("Chains", f"{chains} of {draws:,} draws, {self.divergences} divergent"),
            ("Limits", "95%, credible"),
        ]
        facts += [("Weight of the loss", f"{self.weight:.3g}")] if self.beta else []
        facts += [("Fixed", equalities(self._known))] if self._known else []
        if (others := np.sort(self._chains.mode_shares)[:-1]).any():
            facts.append(("Other modes", f"{others.sum():.2g} of the mass; see `modes`"))
        title = f"{'Robust posterior' if self.beta else 'Posterior'}, beta = {self.beta:g}"
        table = self.to_frame().round({"rhat": 3, "ess": 0})
        return Summary(title, facts, table, self.notes)

    @property
    def _design(self) -> Design:
        return self.data.design

    @property
    def _region(self) -> Region:
        return self._bayesian.region

    @property
    def _pooled(self) -> np.ndarray:
        require_unchanged(self.model)
        return self._chains.theta.reshape(-1, len(self.model.parameters))

    @property
    def _theta(self) -> np.ndarray:
        return np.median(self._pooled, 0)

    @property
    def _known(self) -> dict[str, float]:
        pairs = zip(self.model.parameters, self._region.lower.tolist(), strict=True)
        return {name: value for name, value in pairs if name not in self.rhat}

    def _of_free(self, values: np.ndarray) -> Params:
        names = np.array(list(self.model.parameters))[self._region.free].tolist()
        return Params(zip(names, values[self._region.free].tolist(), strict=True))

    def _interval(self, quantity: Quantity, wanted: Limits) -> Interval:
        if wanted.method not in ("posterior", Limits().method, PREDICTION):
            raise CyaltError("A posterior's limits come from its draws. Leave out `method`.")
        draws = values_of_draws([quantity], self._pooled, self._bayesian.problem.work).T
        if np.isnan(draws).any():
            raise EstimationError(
                f"{quantity.label} is undefined at {np.isnan(draws).any(0).mean():.1%} of the "
                "draws. A function of your own must be inside its domain at all of them."
            )
        shares = credible_shares(wanted.confidence, wanted.side)
        median, *limits = percentiles(draws, shares)
        if quantity.future:
            limits = quantity.future.ends(self._theta, self._pooled, shares[1], is_bootstrap=False)
        if isinstance(quantity.future, Fleet):
            median = draws.mean(1)
        asked = np.array([[wanted.side != "upper"], [wanted.side != "lower"]])
        lower, upper = np.where(asked, limits, quantity.extremes)
        with np.errstate(invalid="ignore", over="ignore"):
            spread = np.nan_to_num(draws.std(1, ddof=1), nan=np.inf, posinf=np.inf)
        notes = self.notes
        if endless := np.isinf(draws).any(0).mean():
            notes += (f"The value is infinite at {endless:.1%} of the draws.",)
        return Interval(
            label=quantity.label,
            value=quantity.shaped(median),
            lower=quantity.shaped(lower),
            upper=quantity.shaped(upper),
            stderr=quantity.shaped(spread),
            confidence=wanted.confidence,
            method="posterior",
            _points=quantity.points,
            notes=notes,
            side=wanted.side,
        )


def credible_shares(confidence: float, side: str) -> list[float]:
    """Those below the median and below the two limits."""
    normal_quantile(confidence, side)
    tail = (1 - confidence) / (2 if side == "both" else 1)
    return [0.5, tail, 1 - tail]
