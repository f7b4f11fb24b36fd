"""The cache of compiled code saves time, and never changes a result."""

import os
import sys

import pytest
from support import posix_only, run_python

from cyalt_jax.runtime.cache import private_folder, trim

EDITED = """
import sys, jax, jax.numpy as jnp, numpy as np, cyalt_jax
from cyalt_jax.runtime.compiled import compiled
loaded = []
jax.monitoring.register_event_listener(lambda event, **_: loaded.append("cache_hits" in event))
table = np.zeros(5000)
table[2500] = float(sys.argv[1])
def slow_to_compile(i):
    value = jax.jit(lambda at: jnp.asarray(table)[at])(i)
    return value, [jnp.sort(value * np.arange(size)) for size in range(3, 12)]
print(repr(compiled(slow_to_compile)(2500)[0].item()), any(loaded))
"""


def test_a_later_process_loads_a_program_unless_a_variable_has_changed(tmp_path):
    def run(value):
        said = run_python(EDITED, repr(value), env=os.environ | {"CYALT_CACHE": str(tmp_path)})
        return float(said.split()[0]), said.split()[1] == "True"

    assert [run(1.0), run(1.0)] == [(1, False), (1, True)]
    assert run(1 + 2**-52)[0] == 1 + 2**-52
    for entry in tmp_path.glob("compiled/*-cache"):
        entry.write_bytes(entry.read_bytes()[:100])
    assert run(1.0) == (1, False)


@posix_only
def test_the_folder_is_private(tmp_path, monkeypatch):
    monkeypatch.setenv("CYALT_CACHE", str(tmp_path))
    folder = tmp_path / "compiled"
    folder.write_text("a file is in the way")
    assert private_folder() is None
    folder.unlink()
    assert private_folder() == folder and folder.stat().st_mode & 0o777 == 0o700
    folder.chmod(0o770)
    assert private_folder() is None
    folder.chmod(0o700)
    monkeypatch.setattr(os, "geteuid", lambda: folder.stat().st_uid + 1)
    assert private_folder() is None


@pytest.mark.skipif(sys.platform != "linux", reason="other systems have other folders")
def test_it_is_in_the_users_cache_folder_unless_turned_off(monkeypatch, tmp_path):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.setenv("CYALT_CACHE", "off")
    assert private_folder() is None and not list(tmp_path.iterdir())
    monkeypatch.delenv("CYALT_CACHE")
    assert private_folder() == tmp_path / "cyalt-jax" / "compiled"


def test_the_oldest_entries_are_dropped(tmp_path):
    for age, name in enumerate(["notes.txt", "a-cache", "b-cache", "c-cache"]):
        (tmp_path / name).write_bytes(bytes(1000))
        os.utime(tmp_path / name, (age, age))
    trim(tmp_path, 2500)
    assert {path.name for path in tmp_path.iterdir()} == {"notes.txt", "b-cache", "c-cache"}
