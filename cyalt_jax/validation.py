"""Checks on plain values, shared by every entry point."""

import difflib
import math
from collections.abc import Collection, Iterable, Mapping
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from cyalt_jax.errors import CyaltError

T = TypeVar("T")

_EXAMPLES = {
    "Contamination": "cy.Contamination(0.05)",
    "Data": "cy.read(file_or_dataframe)",
    "Design": "data.design",
    "Distribution": "cy.Weibull()",
    "Fit": "cy.fit(data, beta=0.4)",
    "Hypothesis": 'cy.Hypothesis({"alpha1": 0})',
    "Link": 'link=cy.Arrhenius(unit="celsius")',
    "LifetimeModel": "cy.Model(cy.Weibull())",
}


def require_x64() -> None:
    if not jax.enable_x64.value:
        raise CyaltError(
            "JAX is in single precision, which is too coarse for p-values. "
            'Call jax.config.update("jax_enable_x64", True).'
        )


def is_traced(values: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(values))


def require_concrete(values: Any, what: str) -> None:
    if is_traced(values):
        raise CyaltError(
            f"{what} is being traced by JAX, but this function checks its input and needs plain "
            "numbers. Under jit, grad or vmap, use cy.kernels, such as cy.kernels.estimate."
        )


def numbers(values: Any, what: str) -> np.ndarray:
    """A float copy of `values`, all finite."""
    require_concrete(values, what)
    try:
        array = np.asarray(values)
        if array.dtype.kind not in "iufO" or values is None:
            raise TypeError
        array = array.astype(float)
    except (TypeError, ValueError):
        raise CyaltError(f"{what} must be numeric, but got {values!r:.80}.") from None
    if not np.isfinite(array).all():
        raise CyaltError(f"{what} must be finite, but got NaN or infinity. Give a number instead.")
    return array


def numbers_or_traced(values: Any, what: str) -> Any:
    """`numbers`, or an array that JAX is tracing, whose values cannot be checked."""
    return jnp.asarray(values, float) if is_traced(values) else numbers(values, what)


def as_tuple(array: Any) -> tuple[Any, ...]:
    return tuple(array if is_traced(array) else array.tolist())


def number(value: Any, what: str, lowest: float = -math.inf, highest: float = math.inf) -> float:
    """One finite number in [lowest, highest]."""
    array = numbers(value, what)
    if array.ndim:
        raise CyaltError(f"{what} must be a single number, but got {value!r:.80}.")
    if not lowest <= array <= highest:
        allowed = f"at least {lowest:g}" if highest == math.inf else f"in [{lowest:g}, {highest:g}]"
        sign = "negative: " if array < 0 == lowest else ""
        raise CyaltError(f"{what} must be {allowed}, but is {sign}{float(array):g}.")
    return float(array)


def positive(value: Any, what: str) -> float:
    result = number(value, what)
    if result <= 0:
        raise CyaltError(f"{what} must be positive, but is {result:g}.")
    return result


def probability(value: Any, what: str) -> float:
    """One number strictly between 0 and 1."""
    result = number(value, what)
    if not 0 < result < 1:
        raise CyaltError(f"{what} must lie strictly between 0 and 1, but is {result:g}.")
    return result


def significance(level: Any) -> float:
    result = probability(level, "level")
    if result > 0.5:
        raise CyaltError(f"level is a significance level. For {result:g}, give {1 - result:g}.")
    return result


def whole(value: Any, what: str, lowest: int = 0) -> int:
    result = number(value, what, lowest)
    if not result.is_integer():
        raise CyaltError(f"{what} must be a whole number, but is {result:g}.")
    return int(value)


def seed_value(seed: Any) -> int:
    """A whole number as it is, or that of a JAX key: `jax.random.key(7)` is the seed 7."""
    require_concrete(seed, "seed")
    if isinstance(seed, jax.Array) and jnp.issubdtype(seed.dtype, jax.dtypes.prng_key):
        seed = jax.random.key_data(seed)
    if getattr(seed, "dtype", None) == np.uint32 and np.shape(seed) in ((2,), (4,)):
        high, low = np.asarray(seed)[:2].tolist()
        return (high << 32 | low) % 2**62
    number(seed, "seed", 0, 2.0**62)
    return whole(seed, "seed")


def increasing_times(values: Any, what: str) -> tuple[float, ...]:
    times = numbers_or_traced(values, what)
    if times.ndim != 1:
        raise CyaltError(f"{what} must be a flat list of times, but got {values!r:.80}.")
    if is_traced(times):
        return tuple(times)
    if (times <= 0).any():
        raise CyaltError(f"{what} must be positive, but include {times.min():g}. Leave out time 0.")
    if (unsorted := np.flatnonzero(np.diff(times) <= 0)).size:
        before, after = times[unsorted[0] : unsorted[0] + 2]
        raise CyaltError(
            f"{what} must be strictly increasing, but {after:g} follows {before:g}. "
            "Give them sorted, each once."
        )
    return tuple(times.tolist())


def listed(values: Any, what: str) -> list[Any]:
    """`values` as a non-empty list; a lone value becomes a list of one."""
    # Iterating over a DataFrame would give its column labels.
    values = values.to_numpy() if hasattr(values, "columns") else values
    lone = isinstance(values, str | Mapping) or not isinstance(values, Iterable)
    result = [values] if lone or getattr(values, "ndim", 1) == 0 else list(values)
    if not result:
        raise CyaltError(f"{what} is empty. Give at least one value.")
    return result


def choice(value: Any, options: Collection[str], what: str) -> str:
    if isinstance(value, str) and value in options:
        return value
    close = difflib.get_close_matches(str(value), list(options), n=1)
    hint = f" Did you mean {close[0]!r}?" if close else ""
    raise CyaltError(f"Unknown {what} {value!r}. Choose from: {', '.join(options)}.{hint}")


def instance(value: Any, kind: type[T], what: str) -> T:
    if isinstance(value, kind):
        return value
    if isinstance(value, type) and issubclass(value, kind):
        raise CyaltError(f"{what} must be an instance: write {value.__name__}(), with brackets.")
    example = (
        f" Write, for example, {_EXAMPLES[kind.__name__]}." if kind.__name__ in _EXAMPLES else ""
    )
    raise CyaltError(
        f"{what} must be a cy.{kind.__name__}, but got {type(value).__name__}.{example}"
    )


def frozen(values: Any, dtype: Any = None) -> np.ndarray:
    """A read-only copy."""
    array = np.array(values, dtype=dtype)
    array.flags.writeable = False
    return array
