"""A user's stress as a profile, checked for being one that can be integrated."""

from typing import Any

import jax
import numpy as np

from cyalt_jax import validation
from cyalt_jax.errors import CyaltError
from cyalt_jax.runtime.frozen import freeze
from cyalt_jax.stress.profile_base import Profile, Stress, changed
from cyalt_jax.stress.profiles import Constant, has_own_stress
from cyalt_jax.stress.quadrature import gauss_legendre


def as_profile(stress: Stress, what: str = "A stress") -> Profile:
    """A plain level as a `Constant`; a profile as it computes now, which keys compiled code."""
    if not isinstance(stress, Profile | type):
        return Constant(stress)
    profile = validation.instance(stress, Profile, what)
    if not has_own_stress(profile):
        return profile
    try:
        return changed(profile, _frozen_stress=freeze(profile.stress, np.ones(())))
    except (NotImplementedError, TypeError) as error:
        raise CyaltError(
            f"{type(profile).__name__} needs a method stress(t) that JAX can trace. Write it with "
            f"jax.numpy, and jnp.where in place of `if`. It raised {type(error).__name__}."
        ) from error


def checked_mix(profile: Profile, times: Any) -> tuple[Any, ...]:
    """The profile's mix, with a function of the user's checked for being integrable."""
    if validation.is_traced((profile, times)):
        return profile._mix(times)
    if not has_own_stress(profile):
        return tuple(map(np.asarray, profile._mix(times)))
    name = type(profile).__name__
    finer = changed(profile, nodes=2 * profile.nodes + 1)
    with jax.enable_x64(True):
        mixes = [tuple(map(np.asarray, each._mix(times))) for each in (profile, finer)]
        _require_periodic(profile, times[-1])
    if not np.isfinite(mixes[1][0]).all():
        raise CyaltError(f"{name} gives a NaN or infinite stress before time {times[-1]:g}.")
    middle = mixes[1][0].mean((0, 1))
    spread = np.ptp(mixes[1][0], axis=(0, 1)) + 1e-6 * np.abs(middle) + 1e-100
    rough, fine = (
        np.einsum("tn,tns->ts", shares, np.exp(4 * (levels - middle) / spread))
        for levels, shares in mixes
    )
    if np.abs(rough / fine - 1).max() > 1e-6:
        raise CyaltError(
            f"{name} is not smooth enough to integrate. List the times of its jumps and corners "
            "in `breaks` (these also split a wiggly stretch), and set `period` if it repeats."
        )
    return mixes[0]


def _require_periodic(profile: Profile, end: float) -> None:
    """Only the first period is integrated, so a drift in later ones would go unseen."""
    if profile.period is None:
        return
    phases = profile.period * gauss_legendre(16)[0]
    cycles = np.floor(np.linspace(0, end / profile.period, 33))
    levels = profile._levels(profile.period * cycles[:, None] + phases)
    if np.abs(levels - levels[0]).max() > 1e-6 * np.abs(levels).max():
        raise CyaltError(
            f"{type(profile).__name__} has the period {profile.period:g}, but its stress does not "
            "repeat. Subclass cy.Profile with no `period`, and list every jump in `breaks`."
        )
