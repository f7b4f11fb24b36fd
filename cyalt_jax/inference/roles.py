"""What each parameter of a model is for: as it declares, or as its effect on life shows."""

from collections.abc import Mapping

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from cyalt_jax import validation
from cyalt_jax.arrays import EitherArray
from cyalt_jax.data.design import Design
from cyalt_jax.data.variables import levels_tested
from cyalt_jax.errors import CyaltError
from cyalt_jax.model.competing import CompetingRisks
from cyalt_jax.model.life import log_quantile
from cyalt_jax.model.lifetime import LifetimeModel
from cyalt_jax.model.links import Link
from cyalt_jax.model.model import Model
from cyalt_jax.model.parameters import prefixed
from cyalt_jax.model.values import Theta, named
from cyalt_jax.runtime.autodiff import value_and_slopes
from cyalt_jax.runtime.compiled import compiled_quickly
from cyalt_jax.runtime.component import is_built_in
from cyalt_jax.stress.profile_base import Profile
from cyalt_jax.stress.profiles import Constant

ROLES = "scale", "stress", "shape"
NO_SCALE = (
    "it is not certain which parameter sets the scale of life. Declare it in the class of the "
    'model or link, as in roles = {"name": "scale"}.'
)

_SHARES, _MOST_LEVELS, _SAME = np.array([0.001, 0.02, 0.2, 0.7]), 24, 1e-6


def roles_of(
    model: LifetimeModel, theta: EitherArray, free: EitherArray, design: Design
) -> np.ndarray:
    """One of `ROLES` for each parameter. None is "scale" unless that is certain."""
    names = np.array(list(model.parameters))
    if isinstance(model, CompetingRisks):
        parts = []
        for cause, part in model.models.items():
            own = np.isin(names, list(prefixed(cause, part.parameters)))
            parts.append(roles_of(part, theta[own], free[own], design))
        roles = np.concatenate(parts)
        return roles if all("scale" in p for p in parts) else np.where(roles == "scale", "", roles)

    author = model.link if isinstance(model, Model) else model
    declared = _declared(author) | _declared(model)
    linked = np.isin(names, list(author.parameters))
    if isinstance(model, Model) and is_built_in(author):
        scales, effects = names == "alpha0", linked
    else:
        scales, effects = _shown(model, np.asarray(theta), design)
        effects = linked if isinstance(model, Model) else effects
    scales = scales & linked & ~np.isin(names, list(declared))
    scales = scales & free if (scales & free).any() else scales
    is_certain = scales.sum() == 1 and "scale" not in declared.values()
    shown = np.select([scales & is_certain, effects], ["scale", "stress"], "shape")
    return np.array([declared.get(name, role) for name, role in zip(names, shown, strict=True)])


def _declared(author: LifetimeModel | Link) -> dict[str, str]:
    if not isinstance(author.roles, Mapping):
        raise CyaltError(f'The roles of {author!r} must be a mapping, as in {{"a0": "scale"}}.')
    for name, role in author.roles.items():
        validation.choice(name, author.parameters, f"parameter in the roles of {author!r}:")
        validation.choice(role, ROLES, "role")
    return dict(author.roles)


def _shown(
    model: LifetimeModel, theta: np.ndarray, design: Design
) -> tuple[np.ndarray, np.ndarray]:
    """The parameters that multiply life, or the hazard: alike at all stresses, and differently."""
    levels = np.unique(levels_tested(design), axis=0)
    levels = levels[:: -(-len(levels) // _MOST_LEVELS)]
    if len(levels) == 1:
        # At one level alone, a slope would pass for an intercept.
        levels = np.vstack([levels, 1.05 * levels + 0.05])
    read = compiled_quickly(_effects)
    effects = np.stack([read(model, Constant(level.tolist()), theta) for level in levels], 2)

    def is_flat(axes: tuple[int, ...]) -> np.ndarray:
        seen = np.ma.masked_invalid(effects)
        spread, size = np.ma.ptp(seen, axes), np.abs(seen).max(axes)
        return np.ma.filled((spread <= _SAME * size) & (seen.count(axes) > 1), False)

    moves = np.nan_to_num(effects).any((1, 2, 3))
    alike = np.any(is_flat((2, 3)), 1) & moves
    return alike, np.any(np.all(is_flat((3,)), 2), 1) & ~alike


def _effects(
    model: LifetimeModel, profile: Profile, theta: Theta
) -> Float[Array, "parameter 2 share"]:
    """The slopes of log life at some quantiles, and of the log cumulative hazard at those times."""
    log_times, on_life = value_and_slopes(
        lambda x: log_quantile(model, x, profile, jnp.asarray(_SHARES)), theta
    )
    on_hazard = value_and_slopes(
        lambda x: jnp.log(model._hazards(named(model, x), profile, jnp.exp(log_times))), theta
    )[1]
    return jnp.where(jnp.isfinite(log_times), jnp.stack([on_life, on_hazard], 1), jnp.nan)
