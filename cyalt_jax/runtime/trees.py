"""Trees of arrays on the host: their rows, and their identity by value."""

from typing import Any, TypeVar

import jax
import numpy as np
from numpy.typing import ArrayLike

from cyalt_jax.arrays import array_module

T = TypeVar("T")


def rows_of(tree: T, rows: np.ndarray | slice | int) -> T:
    """A scalar stands for every row."""
    return jax.tree.map(lambda leaf: np.asarray(leaf)[rows] if np.ndim(leaf) else leaf, tree)


def with_rows(tree: T, rows: np.ndarray, values: object) -> T:
    def replaced(leaf: ArrayLike, new: ArrayLike) -> np.ndarray:
        copy = np.array(leaf)
        copy[rows] = new
        return copy

    return jax.tree.map(replaced, tree, values)


def joined(trees: list[T]) -> T:
    if len(trees) == 1:
        return trees[0]
    return jax.tree.map(lambda *leaves: np.concatenate(leaves), *trees)


def stacked(trees: list[T]) -> T:
    return jax.tree.map(lambda *leaves: np.stack(leaves), *trees)


def where_rows(chosen: Any, these: T, others: T) -> T:
    """`chosen` has the leading axes of every leaf."""
    xp = array_module(chosen, these, others)
    return jax.tree.map(lambda a, b: xp.where(xp.transpose(chosen), a.T, b.T).T, these, others)


class ByValue:
    """A tree that can be the key of a cache."""

    def __init__(self, tree: Any) -> None:
        leaves, structure = jax.tree.flatten(tree)
        self.tree = tree
        self._key = structure, *((np.shape(leaf), np.asarray(leaf).tobytes()) for leaf in leaves)

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, ByValue) and self._key == other._key
