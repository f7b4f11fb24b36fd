"""When a test has too few failures for large-sample limits and p-values, and what helps."""

from cyalt_jax.inference.observations import Observations, failures_by_group
from cyalt_jax.summary import counted

# From here up, no 95% limit on the accuracy panel misses on one side twice as often as it should.
_ENOUGH = 100

_ADVICE = {
    "limits": (
        "large-sample limits are lopsided: the truth can lie beyond one of them up to four times "
        'as often as stated. Profile limits, with method="profile", are better balanced.'
    ),
    "profile": "even profile limits can miss on one side up to twice as often as stated.",
    "bca": (
        "even bootstrap limits can miss on one side up to three times as often as stated. A larger "
        "or longer test helps."
    ),
    "posterior": (
        "credible limits under the default prior are lopsided: in repeated tests, the truth can "
        "lie beyond one of them up to six times as often as stated."
    ),
    "wald": (
        "the Wald test can reject a true null up to five times as often as stated, above all "
        "for a shape such as sigma. The Rao test keeps its level."
    ),
}


def few_failures_notes(data: Observations, about: str) -> list[str]:
    """A note on limits, or on a large-sample Wald p-value; none if the test is large.

    Units that all fail before their first inspection say as little as units that all survive.
    """
    failures, unseen = (int(each.sum()) for each in failures_by_group(data))
    outlasting = sum(data.design.units) - unseen
    if min(failures, outlasting) >= _ENOUGH:
        return []
    if failures < _ENOUGH:
        few = counted(failures, "failure")
    else:
        few = f"{counted(outlasting, 'unit')} working at the first inspection"
    return [f"With only {few}, {_ADVICE[about]}"]
