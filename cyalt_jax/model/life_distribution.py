"""The distribution of life under one stress profile, at given parameters."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array

from cyalt_jax import validation
from cyalt_jax.arrays import Numbers
from cyalt_jax.errors import CyaltError, warn
from cyalt_jax.model.incidence import tails_of
from cyalt_jax.model.life import Lives, Vector, log_mean, log_quantile
from cyalt_jax.model.values import named
from cyalt_jax.runtime.compiled import compiled
from cyalt_jax.stress.profile_base import Profile

# The model is read at these times in place of 0 and infinity.
_FIRST, _LAST = 1e-100, 1e100
# Distributions cap their cumulative hazard somewhat above this, to keep it from overflowing.
_VAST = 1e40
# A slope in log time that is smaller than this is a rounding error.
_FLAT = 1e-6


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, repr=False)
class Life:
    """What `LifetimeModel.life` and `Fit.life` return: a distribution, with SciPy's names.

    Times and probabilities can be arrays of any shape, and times can be 0 or infinite. It works
    under `jit`, `vmap` and `grad`, and is a pytree. Probabilities keep their digits down to 1e-300
    in both tails, and below that they can be 0.

    Attributes:
        model: The model, or that of the one cause.
        theta: The parameters, in the model's order.
        profile: The stress on the units.
    """

    model: Lives
    theta: Any
    profile: Profile

    def pdf(self, t: Numbers) -> Array:
        """The density at the times `t`."""
        return self._at(t, "pdf")

    def logpdf(self, t: Numbers) -> Array:
        """The log of the density at the times `t`."""
        return self._at(t, "logpdf")

    def cdf(self, t: Numbers) -> Array:
        """The probability of having failed by the times `t`."""
        return self._at(t, "cdf")

    def sf(self, t: Numbers) -> Array:
        """The probability of still working at the times `t`, which is the reliability."""
        return self._at(t, "sf")

    def logsf(self, t: Numbers) -> Array:
        """The log of that probability at the times `t`, which is minus the cumulative hazard."""
        return self._at(t, "logsf")

    def hazard(self, t: Numbers) -> Array:
        """The failure rate at the times `t`. It is NaN, with a warning, where no unit is left."""
        return self._at(t, "hazard")

    def ppf(self, q: Numbers) -> Array:
        """The times by which the shares `q` have failed; infinite if so many never do."""
        shares = _array(q, "q, the share that has failed,", 0, 1)
        return self._checked(_quantiles(self, shares), "ppf")

    def mean(self) -> Array:
        """The mean life, which can be infinite."""
        return self._checked(_mean(self), "mean")

    def rvs(self, size: int | Sequence[int] = (), *, seed: ArrayLike = 0) -> Array:
        """Random lives. That of a unit that never fails is infinite.

        Args:
            size: Their number, or the shape of their array.
            seed: A whole number or a JAX key.
        """
        shape = [validation.whole(each, "size") for each in np.atleast_1d(size).tolist()]
        key: Any = seed if validation.is_traced(seed) else np.int64(validation.seed_value(seed))
        if jnp.issubdtype(key.dtype, jnp.integer) and not key.ndim:
            key = jax.random.key(key)
        return self.ppf(jax.random.uniform(key, shape, minval=np.finfo(float).tiny))

    def __repr__(self) -> str:
        return f"<Life under {self.profile!r}: {self.model}>"

    def _at(self, t: Numbers, name: str) -> Array:
        curves = _curves(self, _array(t, "t, the time,"))
        if name != "hazard":
            return self._checked(getattr(curves, name), name)
        self._checked(curves.pdf, name)
        if not validation.is_traced(curves) and np.isnan(curves.hazard).any():
            warn("No unit survives to some of these times, so the hazard there is NaN.")
        return curves.hazard

    def _checked(self, values: Array, name: str) -> Array:
        if not validation.is_traced(values) and np.isnan(values).any():
            raise CyaltError(
                f"The {name} of {self.model} cannot be computed under {self.profile!r}. End a ramp "
                "with `until`, so that the stress stays where the model holds, and try a model of "
                "your own in cy.check_model."
            )
        return values


class _Curves(NamedTuple):
    pdf: Array
    logpdf: Array
    cdf: Array
    sf: Array
    logsf: Array
    hazard: Array


def _array(values: Any, what: str, lowest: float = -math.inf, highest: float = math.inf) -> Any:
    """Numbers within these bounds. Unlike most input, they may be infinite."""
    if validation.is_traced(values):
        return jnp.asarray(values, float)
    array = np.asarray(values)
    if array.dtype.kind not in "iuf" or not ((lowest <= array) & (array <= highest)).all():
        raise CyaltError(
            f"{what} must be numbers from {lowest:g} to {highest:g}, but got {values!r:.80}."
        )
    return array.astype(float)


def _hazards(life: Life, times: Vector) -> tuple[Vector, Vector]:
    """The cumulative hazard H, and dH / d log t."""
    p, profile = named(life.model, life.theta), life.profile._for_all_time()
    times = profile._just_before(times)
    return jax.jvp(lambda t: life.model._hazards(p, profile, t), (times,), (times,))


@compiled
def _curves(life: Life, t: Array) -> _Curves:
    # A further time spares the model an empty array.
    asked = jnp.append(t, 1.0)
    times = jnp.clip(asked, _FIRST, _LAST)
    # A first reading finds the times at which the model overflows. Their NaN derivatives would
    # spoil those of all others, so the reading that is differentiated leaves them out.
    total, rate = _hazards(*jax.lax.stop_gradient((life, times)))
    none_left = (total > _VAST) | ((asked == np.inf) & ~(rate < _FLAT))
    none_failed = (total == 0) & (rate == 0)
    total, rate = _hazards(life, jnp.where(none_left | none_failed, 1.0, times))

    # Near time 0, H is a power of time. Only if that power is 1 is the hazard neither 0 nor inf.
    at_start, power = asked == 0, jax.lax.stop_gradient(rate / total)
    is_zero = none_failed | (asked < 0) | (asked == np.inf) | (at_start & (power > 1 + _FLAT))
    is_zero |= rate == 0
    is_infinite = at_start & (power < 1 - _FLAT) & ~is_zero
    total = jnp.where(none_failed | (asked <= 0), 0.0, total)
    log_hazard = jnp.log(jnp.where(is_zero | none_left, 1.0, rate)) - jnp.log(times)

    def density(values: Array, zero: float) -> Array:
        return jnp.where(is_zero | none_left, zero, jnp.where(is_infinite, np.inf, values))

    logsf = jnp.where(none_left, -np.inf, -total)
    curves = _Curves(
        density(jnp.exp(log_hazard - total), 0.0),
        density(log_hazard - total, -np.inf),
        *tails_of(-logsf),
        logsf,
        jnp.where(none_left, np.nan, density(jnp.exp(log_hazard), 0.0)),
    )
    return _Curves(*(curve[:-1].reshape(t.shape) for curve in curves))


@compiled
def _quantiles(life: Life, q: Array) -> Array:
    inside = (q > 0) & (q < 1)
    shares = jnp.append(jnp.where(inside, q, 0.5), 0.5)
    logs = log_quantile(life.model, life.theta, life.profile, shares)[:-1].reshape(q.shape)
    return jnp.select([inside, q == 0, q == 1], [jnp.exp(logs), 0.0, np.inf], np.nan)


@compiled
def _mean(life: Life) -> Array:
    return jnp.exp(log_mean(life.model, life.theta, life.profile))
