"""A process that compiles without end does not run out of memory mappings."""

import json

import pytest
from support import run_python

from cyalt_jax.runtime import mappings

MANY_SIZES = """
import json, numpy as np
from cyalt_jax.runtime import mappings
from cyalt_jax.runtime.compiled import compiled_quickly

total, measure = compiled_quickly(lambda x: x.cumsum().sum()), mappings.mappings_and_limit
total(np.ones(2))
first = measure()[0]
mappings.mappings_and_limit = lambda: (measure()[0] - first, 200)
print(json.dumps([(float(total(np.ones(n))), measure()[0] - first) for n in range(3, 33)]))
"""


@pytest.mark.skipif(mappings.mappings_and_limit() is None, reason="only Linux counts mappings")
def test_programs_are_dropped_before_the_mappings_run_out():
    totals, added = zip(*json.loads(run_python(MANY_SIZES)), strict=True)
    assert list(totals) == [n * (n + 1) / 2 for n in range(3, 33)]
    assert 150 < max(added) < 200


def test_mappings_that_are_not_ours_cause_one_clearing_only(monkeypatch):
    room, cleared = mappings.MappingBudget(), []
    monkeypatch.setattr(mappings, "mappings_and_limit", lambda: (60_000, 65_530))
    monkeypatch.setattr(mappings.jax, "clear_caches", lambda: cleared.append(True))
    for _ in range(3):
        room.has_grown = True
        room.free_mappings()
    assert cleared == [True]
