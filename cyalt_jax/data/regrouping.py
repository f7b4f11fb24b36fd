"""Layouts made from some of the groups and inspections of another."""

import operator
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from cyalt_jax.data.layout import Alike, AnyLayout, Layout, PerInspection, along_profiles
from cyalt_jax.stress.profile_base import changed


def of_groups(layout: Layout, chosen: Any, at: np.ndarray | None = None) -> Layout:
    """The layout of the `chosen` groups, which may repeat. It has no withdrawals or causes.

    `at[#chosen, inspection]` picks among their inspections.
    """

    def picked(array: Any, groups: Any, rows: Any = slice(None)) -> Any:
        if at is None:
            return array[groups]
        return array[groups[:, None], np.broadcast_to(at, (len(chosen), at.shape[1]))[rows]]

    profiles = []
    for profile, times, groups in layout.profiles:
        position = np.full(len(layout.log_times), -1)
        position[groups] = np.arange(len(groups))
        rows: Any = np.flatnonzero(position[chosen] >= 0)
        own = position[chosen[rows]]
        profile = jax.tree.map(operator.itemgetter(own), profile)
        profiles.append(Alike(profile, picked(times, own, rows), rows))
    log_times, inspected = picked(layout.log_times, chosen), picked(layout.inspected, chosen)
    # One mix of stresses can stand for all of a group's inspections.
    levels, shares = (
        array[chosen] if array.shape[1] == 1 else picked(array, chosen)
        for array in (layout.levels, layout.shares)
    )
    return Layout(log_times, inspected, levels, shares, None, tuple(profiles))


def repeated(layout: Layout, copies: int) -> Layout:
    """Each group this many times in a row. Unlike `of_groups`, it takes a traced layout."""
    plain = Layout(layout.log_times, layout.inspected, layout.levels, layout.shares, None)
    rows, profiles = jax.tree.map(lambda x: x.repeat(copies, 0), (plain, layout.profiles))
    places = (np.arange(len(each.groups)) % copies for each in profiles)
    moved = (
        a._replace(groups=a.groups * copies + at) for a, at in zip(profiles, places, strict=True)
    )
    return replace(rows, profiles=tuple(moved))


def inspected_at(layout: Layout, times: PerInspection) -> Layout:
    """The same groups, inspected at other times."""
    profiles = tuple(alike._replace(times=times[alike.groups]) for alike in layout.profiles)
    layout = replace(layout, log_times=jnp.log(times), profiles=profiles)
    levels, shares = along_profiles(lambda profile, own: profile._mix(own), layout)
    # A link may not take the zeros that stand in for absent nodes.
    levels = jnp.where(shares[..., None] > 0, levels, levels[:, :, :1])
    return replace(layout, inspected=times > 0, levels=levels, shares=shares)


def refined(layout: AnyLayout, factor: float) -> AnyLayout:
    """The same, with this many times the nodes in integrals over time."""
    profiles = (a._replace(profile=changed(a.profile, _refinement=factor)) for a in layout.profiles)
    return replace(layout, profiles=tuple(profiles))
