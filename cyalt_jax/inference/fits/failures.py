"""Why a fit failed, in the terms of the experiment, and what would help."""

import numpy as np

from cyalt_jax.data.design import cell_table
from cyalt_jax.data.lifetimes import Lifetimes
from cyalt_jax.errors import CyaltError, EstimationError
from cyalt_jax.estimation.runners import Runner, Tuning
from cyalt_jax.estimation.search.driver import distance_from_start
from cyalt_jax.inference.diagnostics.model_check import faults_of_own_code
from cyalt_jax.inference.observations import Observations, failures_by_group
from cyalt_jax.model.formula_checks import category_without_failures
from cyalt_jax.model.hypothesis import Region
from cyalt_jax.model.lifetime import LifetimeModel
from cyalt_jax.model.model import Model
from cyalt_jax.model.values import Theta
from cyalt_jax.status import Status, succeeded

_REMEDIES = {
    Status.NOT_CONVERGED: ("Try another beta, give `start`, or fix a parameter with `known`."),
    Status.NO_FINITE_ESTIMATE: (
        "More inspections while units are failing would help, as would a simpler model, "
        "`bounds`, or fixing a parameter with `known`."
    ),
    Status.NOT_IDENTIFIABLE: (
        "Add stress conditions or inspection times, use a model with fewer parameters, or fix "
        "one with `known`."
    ),
    Status.SINGULAR: (
        "Check that the null's values suit the data's time unit, and that its constraints are "
        "independent."
    ),
}
_FOR_LIFETIMES = {
    Status.NO_FINITE_ESTIMATE: (
        "The model can pass through too many of the failure times exactly, or too few units "
        "failed. Use a simpler model, or fix a parameter with `known`. Times "
        "that tie because they were rounded, or found at an inspection, are intervals."
    ),
    Status.NOT_IDENTIFIABLE: (
        "Get failures under more conditions, use a model with fewer parameters, or fix one with "
        "`known`."
    ),
}


def require_feasible(status: Status, model: LifetimeModel) -> None:
    if status == Status.INFEASIBLE:
        raise CyaltError(
            f"{status.message} The null lies outside the parameter space: check it against "
            f"{', '.join(f'{name} in {domain}' for name, domain in model.parameters.items())}."
        )


def require_estimate(runner: Runner, data: Observations, region: Region, beta: Tuning) -> None:
    found, remarks = runner.fit(region, beta), []
    status = Status(int(found.status))
    if status == Status.NO_FINITE_ESTIMATE:
        remarks.append(_runaways(runner, region, found.theta))
        if beta and succeeded(runner.fit(region, np.float64(0)).status):
            remarks.append("There is an estimate at beta = 0, so a smaller beta may give one.")
    require_success(status, data, runner.model, region, " ".join(remarks))


def _runaways(runner: Runner, region: Region, theta: Theta) -> str:
    scheme, data = runner.scheme.thinned(runner.data) or (runner.scheme, runner.data)
    problem = runner.problem._replace(scheme=scheme)
    moved = np.nan_to_num(distance_from_start(problem, region, data, theta))
    names = np.array(list(runner.model.parameters))[moved >= moved.max() / 2]
    return f"In the search, {' and '.join(names)} ran off."


def require_success(
    status: Status, data: Observations, model: LifetimeModel, region: Region, remark: str = ""
) -> None:
    require_feasible(status, model)
    if not succeeded(status):
        cause = None if status == Status.SINGULAR else _cause(data, model, region)
        remedies = _REMEDIES | (_FOR_LIFETIMES if isinstance(data, Lifetimes) else {})
        message = f"{cause or f'{status.message} {remedies[status]}'} {remark}".strip()
        raise EstimationError(f"{message}\n{faults_of_own_code(model, data.design)}".strip())


def _one_life_fits_all(data: Observations) -> bool:
    """Whether, at each stress, one time lies in or at the edge of every cell that holds units."""
    if isinstance(data, Lifetimes):
        return False
    cells, stresses = cell_table(data.design), data.design.stresses
    held = data.counts[cells["group"], cells["cell"]] > 0
    condition = np.array([stresses.index(stress) for stress in stresses])[cells["group"]]
    alike = (held & (condition == each) for each in np.unique(condition))
    return all(cells["lower"][rows].max() <= cells["upper"][rows].min() for rows in alike)


def _cause(data: Observations, model: LifetimeModel, region: Region) -> str | None:
    design, (failures, unseen) = data.design, failures_by_group(data)
    failed = np.flatnonzero(failures)
    # Only of a Model is it known which parameters describe the effect of stress.
    linked = len(model.link.parameters) if isinstance(model, Model) else 0
    link_unknowns = int(region.free[:linked].sum())
    conditions = set(design.stresses)
    failing = {design.stresses[group] for group in failed}
    if not failed.size:
        return (
            "There is no estimate, because there are no failures. Run the test longer or at a "
            "higher stress. With the shape stated in `known`, cy.life_bound gives a lower limit on "
            "life, and cy.rao_test can test a fully specified null."
        )
    if len(conditions) == 1 < link_unknowns and design.layout.levels.shape[2] <= 2:
        return (
            "The effect of stress is not identifiable from a single stress condition. Add a group "
            "at another stress, fix the slope with `known`, or use the link cy.NoStress()."
        )
    if (unseen == failures).all() and max(map(len, design.inspections)) > 1:
        return (
            "There is no finite estimate, because all failures are in the first interval, which "
            "says nothing of the spread of lives. Inspect earlier, or fix the shape with `known`."
        )
    if reason := category_without_failures(model, design, region, failed):
        return reason
    if len(failing) == 1 < min(link_unknowns, len(conditions)):
        groups = ", ".join(design.labels[group] for group in failed)
        return (
            f"There is no finite estimate, because only one stress has failures (group {groups}), "
            "so an ever steeper slope fits ever better. Get failures at a second stress, by "
            "testing longer or nearer the highest stress, or fix the slope with `known`."
        )
    free_shape = linked and region.free[linked:].any()
    if free_shape and len(failing) <= max(link_unknowns, 1) and _one_life_fits_all(data):
        return (
            "There is no finite estimate, because the counts allow all units at a stress to "
            "have the same life, as when all failures are in the last interval. An ever "
            "smaller spread then fits ever better. Test longer, inspect more often while "
            "units are failing, or fix the shape with `known`."
        )
    for cause in model.causes if data.causes else ():
        rows = np.flatnonzero(data.causes[cause].reshape(len(data.counts), -1).any(1))
        groups_of_cause = data.group[rows] if isinstance(data, Lifetimes) else rows
        seen = {design.stresses[group] for group in groups_of_cause}
        if len(seen) < min(len(conditions), 2):
            return (
                f"There is no estimate: {cause} caused failures at {len(seen)} of the "
                f"{len(conditions)} stresses. Give it a simpler model, such as one with the link "
                "cy.NoStress(), fix its parameters with `known`, or pool it with another cause."
            )
    return None
