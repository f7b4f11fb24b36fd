"""The built-in tests, by name."""

from cyalt_jax.estimation.testing.divergence import DIVERGENCE
from cyalt_jax.estimation.testing.protocol import Test
from cyalt_jax.estimation.testing.rao import RAO
from cyalt_jax.estimation.testing.wald import WALD

TESTS: dict[str, Test] = {test.name: test for test in (WALD, RAO, DIVERGENCE)}
