"""Distributions for units that are not all alike: some cannot fail, or some are weak."""

import copy

import jax.numpy as jnp
from jaxtyping import Array

from cyalt_jax.arrays import Params
from cyalt_jax.errors import CyaltError
from cyalt_jax.model.distributions import Distribution, checked_distribution
from cyalt_jax.model.parameters import Domain, prefixed, unprefixed
from cyalt_jax.model.values import Named


class LimitedFailure(Distribution):
    """A cure model: only a share of the units, the parameter `fraction`, can fail.

    Unless `fraction` is 1, the mean life is infinite, as are the quantiles above `fraction`.

    Args:
        distribution: That of the units that can fail.
    """

    def __init__(self, distribution: Distribution) -> None:
        self.distribution = copy.copy(checked_distribution(distribution))
        self.parameters = _joined(distribution, {"fraction": Domain(0, 1, closed=True)})

    @property
    def equation(self) -> str:  # type: ignore[override]
        """The cdf, as text."""
        return f"fraction * ({_equation(self.distribution)})"

    @property
    def _name(self) -> str:
        return f"Limited-failure {self.distribution._name}"

    def tails(self, z: Array, p: Named) -> tuple[Array, Array]:
        failed, surviving = self.distribution.tails(z, p)
        return p["fraction"] * failed, (1 - p["fraction"]) + p["fraction"] * surviving


class Mixture(Distribution):
    """Two kinds of units: a share `weak_share` of weak ones, and the others.

    The link gives the main scale. The weak one is `weak_ratio` times that at every stress. Keeping
    the ratio below 1 tells the two apart.

    Args:
        weak: The weak units' distribution. Its shapes are named like `weak_sigma`.
        main: The distribution of the others.

    Example:
        >>> list(cy.Mixture(weak=cy.LogNormal(), main=cy.Weibull()).parameters)
        ['sigma', 'weak_share', 'weak_ratio', 'weak_sigma']
    """

    def __init__(self, weak: Distribution, main: Distribution) -> None:
        self.weak, self.main = (copy.copy(checked_distribution(each)) for each in (weak, main))
        own = {"weak_share": Domain(0, 1), "weak_ratio": Domain(0, 1)}
        self.parameters = _joined(main, own, prefixed("weak", weak.parameters))

    @property
    def equation(self) -> str:  # type: ignore[override]
        """The cdf, as text."""
        return (
            f"weak_share * {self.weak._name}(u / weak_ratio) + "
            f"(1 - weak_share) * ({_equation(self.main)})"
        )

    @property
    def _name(self) -> str:
        return f"Mixed {self.weak._name} and {self.main._name}"

    def tails(self, z: Array, p: Named) -> tuple[Array, Array]:
        weak_shapes = unprefixed("weak", self.weak.parameters, p)
        weak = self.weak.tails(z - jnp.log(p["weak_ratio"]), weak_shapes)
        main, share = self.main.tails(z, p), p["weak_share"]
        return share * weak[0] + (1 - share) * main[0], share * weak[1] + (1 - share) * main[1]


def _joined(distribution: Distribution, *others: dict[str, Domain]) -> Params:
    parameters = dict(distribution.parameters)
    for added in others:
        if shared := sorted(set(parameters) & set(added)):
            raise CyaltError(f"The name {shared[0]} would be used twice. Rename your parameter.")
        parameters |= added
    return Params(parameters)


def _equation(distribution: Distribution) -> str:
    return distribution.equation or f"{distribution._name}(u)"
