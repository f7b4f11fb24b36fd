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


def bundled(tree: Any, *rows: int) -> Any:
    """All the numbers of each row in one vector, as every array of a call has a cost of its own.

    With `rows`, a scalar stands for every row.
    """
    leaves, xp = jax.tree.leaves(tree), array_module(tree)
    whole = (leaf if np.ndim(leaf) else xp.broadcast_to(leaf, rows) for leaf in leaves)
    return xp.concatenate([leaf.reshape(*rows, -1).T for leaf in whole], dtype=float).T


def unbundled(vectors: Any, like: T) -> T:
    """The reverse, given a tree with the shapes and types of one row."""
    leaves, structure = jax.tree.flatten(like)
    ends = np.cumsum([np.size(leaf) for leaf in leaves]).tolist()
    parts = (
        vectors[..., end - np.size(leaf) : end].reshape(vectors.shape[:-1] + np.shape(leaf))
        for end, leaf in zip(ends, leaves, strict=True)
    )
    typed = (part.astype(leaf.dtype, copy=False) for part, leaf in zip(parts, leaves, strict=True))
    return jax.tree.unflatten(structure, typed)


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
