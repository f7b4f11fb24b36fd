"""What a family's density can look like, judged at many random values of its shapes."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from cyalt_jax.arrays import Params
from cyalt_jax.model.lifetime import LifetimeModel
from cyalt_jax.model.model import Model, on_probability_paper
from cyalt_jax.model.parameters import unstretch
from cyalt_jax.model.values import Named
from cyalt_jax.runtime.compiled import compiled_quickly

_TRIAL_SHAPES, _TRIAL_EXPOSURES = 128, np.sinh(np.linspace(-4, 4, 401))


def can_have_two_peaks(model: LifetimeModel) -> bool:
    """As a mixture can."""
    has_shapes = isinstance(model, Model) and len(model.distribution.parameters) > 1
    return has_shapes and _on_trial(jax.tree.structure(model))[0]


def with_one_peak(model: LifetimeModel) -> Model | None:
    """The model, if its lives have one peak and the same shape at every stress, and all end."""
    if simple := on_probability_paper(model):
        return simple
    if not (family := on_probability_paper(model, len(model.parameters))):
        return None
    return None if any(_on_trial(jax.tree.structure(family))) else family


@functools.lru_cache(256)
def _on_trial(identity: Any) -> tuple[bool, bool]:
    """Whether some shapes give two peaks, and whether most leave units that never fail."""
    model = jax.tree.unflatten(identity, [])
    domains = model.distribution.parameters
    draws = np.random.default_rng(0).normal(0, 1.5, (len(domains), _TRIAL_SHAPES))
    shapes = {
        name: unstretch(d, x).clip(d.lower, d.upper)
        for (name, d), x in zip(domains.items(), draws, strict=True)
    }
    p = Params(dict.fromkeys(model.parameters, np.ones(_TRIAL_SHAPES)) | shapes)
    with jax.ensure_compile_time_eval():
        failed = np.asarray(_trial_cdfs(model, p))
    density = np.nan_to_num(np.diff(failed) / np.diff(_TRIAL_EXPOSURES))
    before, after = (np.maximum.accumulate(density[:, ::way], 1)[:, ::way] for way in (1, -1))
    has_dip = (np.minimum(before, after) > 1.1 * density + 1e-6).any()
    return bool(has_dip), not np.median(failed[:, -1] - failed[:, 0]) > 1 - 1e-4


@compiled_quickly
def _trial_cdfs(model: Model, p: Named) -> Array:
    return jax.vmap(lambda own: model._tails_of(own, jnp.asarray(_TRIAL_EXPOSURES))[0])(p)
