"""Elementary functions from arithmetic alone, which XLA spreads over a CPU's vector lanes.

XLA's own `log`, `log1p`, `sinh` and `erf` call the C library for one number at a time, its `exp`
divides, and its `expm1` works out a tanh as well. These are quicker, and within three units in the
last place. They give values only: derivatives come from the functions that they stand in for.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

_FRACTION_BITS, _EXPONENT_OF_ONE = np.uint64(52), 1023
_FRACTION = np.uint64(2**52 - 1)
# From here on, the last bits of a float count whole numbers.
_WHOLE = 2.0**52
_ROOT_HALF = math.sqrt(0.5)
# 2·atanh(s) = 2s + s·(2s²/3 + 2s⁴/5 + ...), where |s| < 0.172.
_ATANH = np.array([2 / (2 * k + 1) for k in range(10, 0, -1)])
# log 2 in two parts, of which the first has so few bits that its multiples are exact.
_LOG2_HIGH, _LOG2_LOW = 22713 / 2**15, 1.4286068203094172e-06
# (exp(r) - 1) / r, where |r| < 0.347.
_EXPM1 = np.array([1 / math.factorial(k) for k in range(13, 0, -1)])
# erf(x) / x in powers of x², which is used where |x| < 1.
_ERF = np.array([(-1) ** k / (math.factorial(k) * (2 * k + 1)) for k in range(17, -1, -1)])
_ERF *= 2 / math.sqrt(math.pi)


@jax.jit
def log(x: Array) -> Array:
    """Writes x as m·2^k with m near 1, and takes log m = 2·atanh((m - 1) / (m + 1))."""
    # Shifts that keep the sign, and conversions of 64-bit integers, have no vector instructions.
    bits = lax.bitcast_convert_type(x, np.uint64) + (_bits(1.0) - _bits(_ROOT_HALF))
    k = _from_bits((bits >> _FRACTION_BITS) | _bits(_WHOLE)) - (_WHOLE + _EXPONENT_OF_ONE)
    excess = _from_bits((bits & _FRACTION) + _bits(_ROOT_HALF)) - 1
    s = excess / (excess + 2)
    # As 2s = excess - s·excess, the leading term is exact and rounding touches only the rest.
    log_m = excess - s * (excess - s * s * polynomial(_ATANH, s * s))
    value = k * math.log(2) + log_m
    return jnp.where(x > 0, jnp.where(x < np.inf, value, x), jnp.where(x == 0, -np.inf, np.nan))


@jax.jit
def log1p(x: Array) -> Array:
    """The log of 1 + x as it is rounded, and a first-order term for what the rounding has lost."""
    rounded = lax.optimization_barrier(1 + x)
    lost = (x - (rounded - 1)) / rounded
    return log(rounded) + jnp.where(jnp.abs(lost) < 1, lost, 0.0)


@jax.jit
def exp(x: Array) -> Array:
    """Below 3e-308 it gives 0."""
    half_power, excess = _split_exp(x)
    return half_power * (2 + 2 * excess)


@jax.jit
def expm1(x: Array) -> Array:
    half_power, excess = _split_exp(x)
    return 2 * (half_power * excess + (half_power - 0.5))


@jax.jit
def sinh(x: Array) -> Array:
    rise = expm1(jnp.abs(x))
    return jnp.where(x < 0, -0.5, 0.5) * (rise + rise / (jnp.minimum(rise, 1e300) + 1))


@jax.jit
def power(x: Array, log_size: Array, y: Array) -> Array:
    """x^y, given log |x|. Its relative error is |y·log x| units in the last place."""
    size = jnp.where((y == 0) | (log_size == 0), 1.0, exp(y * log_size))
    is_odd = jnp.floor(y / 2) != y / 2
    sign = jnp.where(jnp.floor(y) == y, jnp.where(is_odd, -1.0, 1.0), np.nan)
    return jnp.where(x < 0, sign * size, size)


def _split_exp(x: Array) -> tuple[Array, Array]:
    """Writes x as k·log 2 + r, and gives 2^(k - 1), which cannot overflow, and exp(r) - 1."""
    x = jnp.clip(x, -708.7, 710.0)
    k = jnp.floor(x * (1 / math.log(2)) + 0.5)
    r = (x - k * _LOG2_HIGH) - k * _LOG2_LOW
    exponent = lax.bitcast_convert_type(k + (_WHOLE + _EXPONENT_OF_ONE - 1), np.uint64)
    return _from_bits(exponent << _FRACTION_BITS), r * polynomial(_EXPM1, r)


@jax.jit
def erf(x: Array) -> Array:
    far = jnp.where(x < 0, -1, 1) * (1 - lax.erfc(jnp.abs(x)))
    return jnp.where(jnp.abs(x) < 1, x * polynomial(_ERF, x * x), far)


def _bits(x: float) -> np.uint64:
    return np.float64(x).view(np.uint64)


def _from_bits(bits: Array) -> Array:
    return lax.bitcast_convert_type(bits, np.float64)


def polynomial(coefficients: Array | np.ndarray, x: Array) -> Array:
    """Highest power first, by Estrin's scheme, whose steps a CPU can take side by side."""
    constant, *terms = (coefficients[k] for k in reversed(range(len(coefficients))))
    power = x
    while len(terms) > 1:
        pairs = [low + power * high for low, high in zip(terms[::2], terms[1::2], strict=False)]
        terms, power = pairs + terms[2 * len(pairs) :], power * power
    # Added last, the largest term is rounded only once.
    return constant + x * terms[0]
