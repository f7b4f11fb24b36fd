"""The paper's kind of model: a distribution and a link, joined by cumulative exposure."""

import copy
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import lru_cache
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array

from cyalt_jax import validation
from cyalt_jax.arrays import Numbers, Params
from cyalt_jax.data.design import Design
from cyalt_jax.data.layout import Layout, PerInspection, build_layout
from cyalt_jax.errors import CyaltError
from cyalt_jax.model.distributions import Distribution, Exponential, LogNormal, checked_distribution
from cyalt_jax.model.editions import recorded
from cyalt_jax.model.formula import Formula
from cyalt_jax.model.formula_syntax import quoted
from cyalt_jax.model.incidence import hazard_of
from cyalt_jax.model.life import has_mean
from cyalt_jax.model.lifetime import FORMS, LifetimeModel, Times, require_domains, up_to_date
from cyalt_jax.model.links import Link, LogLinear
from cyalt_jax.model.parameters import Domain, prefixed, prefixed_in, unprefixed, unstretch
from cyalt_jax.model.subpopulations import LimitedFailure
from cyalt_jax.model.values import Named
from cyalt_jax.runtime.component import Component, is_built_in, overrides
from cyalt_jax.stress.profile_base import Profile, Stress
from cyalt_jax.stress.profiles import Constant, is_plain

T = TypeVar("T")

_OWN_RULE = """
class VaryingWeibull(cy.LifetimeModel):
    parameters = {"a0": cy.REAL, "a1": cy.REAL, "b0": cy.REAL, "b1": cy.REAL}

    def hazard(self, t, stress, p):
        scale, shape = jnp.exp(p["a0"] + p["a1"] * stress), jnp.exp(p["b0"] + p["b1"] * stress)
        return shape / scale * (t / scale) ** (shape - 1)
"""


@dataclass(frozen=True, eq=False, repr=False)
class Model(LifetimeModel):
    """A lifetime distribution and a stress-life link, joined by cumulative exposure.

    A unit has by time t the exposure u, the integral of 1 / scale over its stress history. The
    distribution turns u into the probability of having failed.

    Args:
        distribution: A `Distribution`; by default `LogNormal`.
        link: The `Link` that gives the scale at each stress; by default `LogLinear`.
        varying: Maps shape parameters to links of their own, which give them at each stress, on the
            log or logit scale of their domain. That needs constant stresses.

    Example:
        >>> list(cy.Model(cy.Weibull(), cy.Arrhenius(unit="celsius")).parameters)
        ['alpha0', 'activation_energy', 'sigma']
    """

    distribution: Distribution = field(default_factory=LogNormal)
    link: Link = field(default_factory=LogLinear)
    varying: Mapping[str, Link] = field(default_factory=dict, kw_only=True)

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        if ignored := [name for name in FORMS if name in vars(cls)]:
            raise CyaltError(
                f"A Model follows from its distribution and link, so {ignored[0]} would be "
                "ignored. Subclass cy.LifetimeModel instead."
            )

    def __post_init__(self) -> None:
        distribution, link = checked_distribution(self.distribution), _checked_link(self.link)
        if not isinstance(self.varying, Mapping | None):
            raise CyaltError('varying maps shapes to links, as in {"sigma": cy.LogLinear()}.')
        for name in self.varying or ():
            validation.choice(name, distribution.parameters, "shape parameter in varying")
        varying = Params(
            (name, copy.copy(_checked_link(self.varying[name])))
            for name in distribution.parameters
            if name in (self.varying or ())
        )
        require_domains(distribution)
        # Compiled code is cached by value, so a later change to the originals must not reach it.
        vars(self).update(
            distribution=copy.copy(distribution), link=copy.copy(link), varying=varying
        )
        names = [name for part in self._parameters_by_part() for name in part]
        if shared := sorted({name for name in names if names.count(name) > 1}):
            raise CyaltError(f"The link and the distribution both use {shared}. Rename one.")
        vars(self).pop("_identity", None)
        if is_built_in(current := up_to_date(self)):
            vars(self).update(vars(current))

    @property
    def parameters(self) -> Mapping[str, Domain]:  # type: ignore[override]
        """Each parameter's domain, in the order of every vector (link, shapes, varying shapes)."""
        return Params(pair for part in self._parameters_by_part() for pair in part.items())

    @property
    def equation(self) -> str:  # type: ignore[override]
        """The cdf and the links, as text."""
        cdf = self.distribution.equation or f"{type(self.distribution).__name__}(u)"
        text = f"F(t) = {cdf},  u = integral of dt / scale,  log(scale) = {_equation(self.link)}"
        for name, link in self.varying.items():
            stretched = self.distribution.parameters[name].stretched_name(name)
            text += f",  {stretched} = {prefixed_in(_equation(link), name, link.parameters)}"
        return text

    def cdf(self, t: Numbers, profile: Stress, p: Named) -> Array:
        if isinstance(profile, Profile) and _is_one_traced_time(t):
            return self._tails(p, profile, jnp.asarray(t).reshape(1))[0][0]
        return self._life_under(profile, p).cdf(t)

    def cumulative_hazard(self, t: Numbers, profile: Stress, p: Named) -> Array:
        if isinstance(profile, Profile) and _is_one_traced_time(t):
            return hazard_of(*self._tails(p, profile, jnp.asarray(t).reshape(1)))[0]
        return -self._life_under(profile, p).logsf(t)

    def __repr__(self) -> str:
        varying = f", varying={dict(self.varying)!r}" if self.varying else ""
        return f"Model(distribution={self.distribution!r}, link={self.link!r}{varying})"

    def __str__(self) -> str:
        followed = [link.text for link in self.varying.values() if isinstance(link, Formula)]
        stress = " and ".join(followed) if len(followed) == len(self.varying) else "stress"
        varying = f", {' and '.join(self.varying)} following {stress}" if self.varying else ""
        return f"{self.distribution._name} lifetimes, {self.link._name} link{varying}"

    @property
    def _links(self) -> list[Link]:
        return [self.link, *self.varying.values()]

    @property
    def _uses_stress(self) -> bool:
        return any(link.stresses is not None for link in self._links)

    @property
    def _slopes(self) -> tuple[str, ...]:
        names = self.link.parameters if is_built_in(self.link) else ()
        return tuple(name for name in names if name != "alpha0")

    def _parameters_by_part(self) -> list[Mapping[str, Domain]]:
        shapes = self.distribution.parameters.items()
        return [
            self.link.parameters,
            {name: domain for name, domain in shapes if name not in self.varying},
            *(prefixed(name, link.parameters) for name, link in self.varying.items()),
        ]

    def _bound_to(self, design: Design) -> "Model":
        if not any(isinstance(link, Formula) for link in self._links):
            return self
        bound = copy.copy(self)
        varying = {name: link._bound_to(design) for name, link in self.varying.items()}
        vars(bound).update(link=self.link._bound_to(design), varying=varying)
        Model.__post_init__(bound)
        return bound

    def _variables_read(self, variables: int) -> set[int]:
        return set().union(*(link._variables_read(variables) for link in self._links))

    def _check_stresses(self, design: Design) -> None:
        variables = design.layout.levels.shape[-1]
        for link in self._links:
            _require_matching(link, design)
            # A design that has passed through a JAX transformation has no values to check.
            if "stresses" in vars(design) and not validation.is_traced(design.layout.levels):
                link.check(np.reshape(design.layout.levels, (-1, variables)), design.stress_names)
        for alike in design.layout.profiles:
            self._require_constant(alike.profile)

    def _require_constant(self, profile: Profile) -> None:
        if self.varying and not is_plain(profile, Constant):
            raise CyaltError(
                f"With {' and '.join(self.varying)} following stress, cumulative exposure does not "
                f"say what happens under a {type(profile).__name__} profile. Use constant "
                f"stresses, or state your own rule as a hazard, as for this Weibull:\n{_OWN_RULE}"
            )

    def _log_exposure(self, p: Named, layout: Layout) -> PerInspection:
        """z: the log of the cumulative exposure at each inspection."""
        log_rates = _over_axes(lambda stress: -self._log_scale(stress, p), 3)(layout.levels)
        if log_rates.shape[-1] == 1:
            return layout.log_times + log_rates[..., 0]
        log_rates = jnp.where(layout.shares > 0, log_rates, -jnp.inf)
        largest = jax.lax.stop_gradient(log_rates).max(-1, keepdims=True)
        mean_rate = jnp.sum(layout.shares * jnp.exp(log_rates - largest), -1)
        return layout.log_times + (largest[..., 0] + jnp.log(mean_rate))

    @recorded
    def _log_scale(self, stress: Array, p: Named) -> Array:
        return _log_scale(self.link, stress, p)

    @recorded
    def _shapes_at(self, p: Named, stress: Array) -> Named:
        """The parameters, with each varying shape at its value for this stress."""
        shapes = dict(p)
        for name, link in self.varying.items():
            domain = self.distribution.parameters[name]
            stretched = _log_scale(link, stress, unprefixed(name, link.parameters, p))
            shapes[name] = unstretch(Domain(domain.lower, domain.upper), stretched)
        return Params(shapes)

    @recorded
    def _standard_tails(self, z: Array, shapes: Named) -> tuple[Array, Array]:
        return self.distribution.tails(z, shapes)

    @recorded
    def _standard_hazard(self, z: Array, shapes: Named) -> Array:
        return self.distribution.cumulative_hazard(z, shapes)

    @recorded
    def _standard_mean(self, shapes: Named) -> ArrayLike | None:
        return self.distribution.mean(shapes)

    def _tails_of(self, shapes: Named, z: Array) -> tuple[Array, Array]:
        return _over_axes(lambda value: self._standard_tails(value, shapes), z.ndim)(z)

    def _tails_at(self, p: Named, layout: Layout) -> tuple[PerInspection, PerInspection]:
        def in_group(z: Array, stress: Array) -> tuple[Array, Array]:
            return self._tails_of(self._shapes_at(p, stress), z)

        return jax.vmap(in_group)(self._log_exposure(p, layout), layout.levels[:, 0, 0])

    def _tails(self, p: Named, profile: Profile, times: Times) -> tuple[Times, Times]:
        self._require_constant(profile)
        failed, surviving = self._tails_at(p, layout_under(profile, times))
        return failed[0], surviving[0]

    def _shifted_tails(
        self, p: Named, profile: Profile, times: Times, shift: ArrayLike
    ) -> tuple[Times, Times]:
        layout = layout_under(profile, times)
        failed, surviving = self._tails_at(p, replace(layout, log_times=layout.log_times - shift))
        return failed[0], surviving[0]

    def _closed_log_mean(self, p: Named, profile: Profile) -> Array | None:
        if not profile._is_steady():
            return None
        layout = layout_under(profile, jnp.ones(1))
        shapes = self._shapes_at(p, layout.levels[0, 0, 0])
        if (at_unit_scale := self._standard_mean(shapes)) is None:
            return None
        log_mean = jnp.log(at_unit_scale) - self._log_exposure(p, layout)[0, 0]
        if is_built_in(self.distribution):
            return log_mean
        # A user's formula, such as gamma(1 - sigma), can go on giving numbers beyond its pole.
        z = jnp.linspace(0, 300, 601)
        surviving = self._tails_of(jax.lax.stop_gradient(shapes), z)[1]
        return jnp.where(has_mean(z, surviving), log_mean, jnp.inf)

    def _hazards_of(self, shapes: Named, z: Times) -> Times:
        return jax.vmap(lambda value: self._standard_hazard(value, shapes))(z)

    def _hazards(self, p: Named, profile: Profile, times: Times) -> Times:
        layout = layout_under(profile, times)
        shapes = self._shapes_at(p, layout.levels[0, 0, 0])
        return self._hazards_of(shapes, self._log_exposure(p, layout)[0])

    def _trial_calls(self) -> list[tuple[Component, Callable[..., Any], tuple[Any, ...]]]:
        """Each part, its function, and arguments of the right shapes."""
        p = Params(dict.fromkeys([*self.parameters, *self.varying], np.ones(())))
        calls: list[Any] = [(self.distribution, self.distribution.tails, (np.ones(()), p))]
        for link in self._links:
            stress = np.ones(() if link.stresses in (None, 1) else link.stresses)
            own = p if link is self.link else Params(dict.fromkeys(link.parameters, np.ones(())))
            calls.append((link, link.log_scale, (stress, own)))
        return calls


def on_probability_paper(model: LifetimeModel, most_shapes: int = 1) -> Model | None:
    """The model, if one probability paper makes a straight line of it at every stress."""
    if not isinstance(model, Model) or model.varying:
        return None
    # A limited population has no high quantiles.
    limited = isinstance(model.distribution, LimitedFailure)
    return None if limited or len(model.distribution.parameters) > most_shapes else model


def link_alone(model: Model) -> Model:
    """With it, all distributions share the programs that read only the link."""
    return _link_of(jax.tree.structure(model))


@lru_cache(256)
def _link_of(identity: Any) -> Model:
    return up_to_date(Model(Exponential(), jax.tree.unflatten(identity, []).link))


def layout_under(profile: Profile, times: Times) -> Layout:
    """One group that is inspected at these times."""
    return build_layout([profile._mix(times)], [times])


def _is_one_traced_time(t: Any) -> bool:
    """So a user's model calls a `Model` within it. That must cost a fit no more than it has to."""
    return isinstance(t, jax.core.Tracer) and not t.ndim


def _checked_link(link: Link) -> Link:
    validation.instance(link, Link, "link")
    if not overrides(link, Link, "log_scale") or not link.parameters:
        raise CyaltError(f"{link!r} must define `parameters` and log_scale(stress, p).")
    require_domains(link)
    return link


def _require_matching(link: Link, design: Design) -> None:
    variables, names = design.layout.levels.shape[-1], design.stress_names
    example = f"LogLinear(stresses={variables})"
    if names:
        example = f'cy.Formula("{" + ".join(map(quoted, names))}")'
    if link.stresses not in (None, variables):
        raise CyaltError(
            f"{link!r} takes {link.stresses} stress variable(s), but the stresses have "
            f"{variables}. Use a matching link, such as {example}."
        )
    if design.categories and link.stresses and is_built_in(link) and not isinstance(link, Formula):
        raise CyaltError(
            f"{link!r} takes numbers, but {next(iter(design.categories))} is a factor. Use a "
            f"formula, such as {example}."
        )


def _log_scale(link: Link, stress: Array, p: Named) -> Array:
    return link.log_scale(stress[0] if link.stresses == 1 else stress, p)


def _equation(link: Link) -> str:
    return link.equation or f"{type(link).__name__}(s)"


def _over_axes(function: Callable[[Array], T], axes: int) -> Callable[[Array], T]:
    for _ in range(axes):
        function = jax.vmap(function)
    return function
