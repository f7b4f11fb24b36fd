"""Layouts made from another, with a group for each record."""

import operator
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from cyalt_jax.data.layout import Alike, Layout, PerInspection, along_profiles


def of_groups(layout: Layout, chosen: Any) -> Layout:
    """The layout of the `chosen` groups, which may repeat. It has no withdrawals or causes."""
    profiles = []
    for profile, times, groups in layout.profiles:
        position = np.full(len(layout.log_times), -1)
        position[groups] = np.arange(len(groups))
        rows: Any = np.flatnonzero(position[chosen] >= 0)
        taken = operator.itemgetter(position[chosen[rows]])
        profiles.append(Alike(jax.tree.map(taken, profile), taken(times), rows))
    arrays = layout.log_times, layout.inspected, layout.levels, layout.shares
    log_times, inspected, levels, shares = (array[chosen] for array in arrays)
    return Layout(log_times, inspected, levels, shares, None, tuple(profiles))


def inspected_at(layout: Layout, times: PerInspection) -> Layout:
    """The same groups, inspected at other times."""
    profiles = tuple(alike._replace(times=times[alike.groups]) for alike in layout.profiles)
    layout = replace(layout, log_times=jnp.log(times), profiles=profiles)
    levels, shares = along_profiles(lambda profile, own: profile._mix(own), layout)
    # A link may not take the zeros that stand in for absent nodes.
    levels = jnp.where(shares[..., None] > 0, levels, levels[:, :, :1])
    return replace(layout, inspected=times > 0, levels=levels, shares=shares)
