"""What earlier releases stored, brought into today's form. No other file knows their formats.

Data files and study files need nothing here, since each of their versions only added to the last.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from cyalt_jax.errors import CyaltError, warn
from cyalt_jax.simulation.archive import Path, Versions
from cyalt_jax.simulation.chunks import Arrays, Chunk, Finished, Plan
from cyalt_jax.simulation.fingerprint import Fingerprint, numbers_of
from cyalt_jax.simulation.posteriors import CHECKS
from cyalt_jax.simulation.tallies import WIDTHS_KEPT

Header = dict[str, Any]

_NEVER_STORED = {
    "intervals": "This study is older than `intervals`. Its `estimates` have coverage.",
    "limits": "An earlier release computed some or all of this study, and kept no replication's "
    "limits. Run it again, with a new checkpoint if it has one, or use `raw.estimates`.",
}


def require_stored(arrays: Arrays, name: str) -> None:
    """These arrays cannot be made up afterwards."""
    if name not in arrays:
        raise CyaltError(_NEVER_STORED[name])


def upgraded_study(path: Path, header: Header, arrays: Arrays) -> tuple[Header, Arrays]:
    settings = _upgraded_settings(header["settings"])
    for number, arm in enumerate([settings, *settings["arms"]]):
        moments = arrays[f"{number}/moments" if number else "moments"]
        # Only a study that records its `start` can have quantities.
        if "start" in arm and _counts_failed_fits(moments, len(arm["start"])):
            warn(
                f"The release that computed {path} took some failed fits for a quantity of 0, "
                "which shifts its bias and coverage. Run the study again."
            )
            break
    blank = {"spreads": np.zeros_like(arrays["moments"]), "audit": np.zeros(2, int)}
    return {"workers": []} | header | {"settings": settings}, blank | arrays


def upgraded_manifest(
    header: Header, numbers: np.ndarray, plans: Sequence[Plan]
) -> tuple[Header, np.ndarray]:
    """An old checkpoint's numbers become those of the `plans`, if they are of the same study.

    Where a change since its release is why they are not, the header's `difference` says so.
    """
    if header["version"] >= 3:
        return header, numbers
    settings = _upgraded_settings(header["settings"])
    header = header | {"settings": settings, "code": {}, "traced_with": None}
    if settings["bootstrap"] is not None and "auto" in settings["betas"]:
        difference = 'its bootstrap, whose samples did not choose their own beta under "auto"'
        return header | {"difference": difference}, numbers[:0]
    if _are_numbers_of(plans, numbers, settings):
        return header, np.hstack(list(map(numbers_of, plans)))
    if _are_numbers_of(list(map(_without_jeffreys, plans)), numbers, settings):
        header["difference"] = (
            'prior (it had prior="normal", or in a mapping the entry ...: "normal")'
        )
    return header, numbers[:0]


def upgraded_chunk(
    chunk: Chunk, header: Header, arrays: Arrays, plan: Plan, begun_with: Versions
) -> Finished | None:
    """Tallies that it lacks count no replications. None if it must be computed again."""
    if _counts_failed_fits(arrays["moments"], len(plan.truth)):
        return None
    *fits, _, values = arrays["moments"].shape
    rows = len(range(chunk.start, min(chunk.stop, WIDTHS_KEPT)))
    blank = {
        "spreads": np.zeros((*fits, 4, values)),
        "intervals": np.zeros((*fits, 1, 6, values)),
        "widths": np.full((rows, *fits, 1, values), np.nan),
        "resamples": np.zeros((*fits, 4), int),
        "audit": np.zeros(2, int),
        "posteriors": np.zeros((*fits, len(CHECKS))),
    }
    # Release 0.1 kept only the versions that began the checkpoint.
    return Finished(chunk, blank | arrays, header.get("versions", begun_with), is_stored=True)


def _upgraded_settings(settings: Header) -> Header:
    """Version 1 had one arm, which estimated the parameters alone, by the paper's methods."""
    implied = {"targets": settings["truth"], "intervals": ["transformed"], "loss": "dpd"}
    implied |= {"true_model": None, "samples": None, "prior": None, "names": {}}
    arms = [implied | arm for arm in settings.get("arms", [])]
    return implied | settings | {"arms": arms}


def _counts_failed_fits(moments: np.ndarray, parameters: int) -> bool:
    """Whether a quantity has more estimates than there were fits, as release 0.3 could give it."""
    usable = moments[..., 0, :]
    return bool((usable > usable[..., :parameters].max(-1, keepdims=True)).any())


def _are_numbers_of(plans: Sequence[Plan], stored: np.ndarray, settings: Header) -> bool:
    """Before version 3, each arm's numbers ended with some that only repeated its settings."""
    numbers, is_kept = list(map(numbers_of, plans)), list[bool]()
    for own, arm in zip(numbers, [settings, *settings["arms"]], strict=False):
        methods = 0 if arm["intervals"] == ["transformed"] else len(arm["intervals"])
        repeated = (arm["samples"] is not None) + (2 if arm["prior"] else methods)
        is_kept += [True] * len(own) + [False] * repeated
    # Before 0.3, a hazard was integrated on other nodes.
    accuracy = 1e-6 if any(plan.problem.model._has_hazard_part for plan in plans) else 1e-10
    now = Fingerprint(np.hstack(numbers), {})
    return len(is_kept) == len(stored) and now.has_numbers(stored[is_kept], accuracy)


def _without_jeffreys(plan: Plan) -> Plan:
    if plan.sampling is None:
        return plan
    prior = plan.sampling.prior._replace(jeffreys=None)
    return replace(plan, sampling=plan.sampling._replace(prior=prior))
