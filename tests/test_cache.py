"""The cache of compiled code saves time, and never changes a result."""

import io
import os
import shutil
import sys
import threading

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cyalt_jax.runtime.options import in_haste
from cyalt_jax.runtime.store import Store, users_store
from jax.experimental import serialize_executable
from jax.experimental.compilation_cache import compilation_cache
from support import ROOT, posix_only, run_python

import cyalt_jax as cy
from cyalt_jax.estimation.testing import tails
from cyalt_jax.runtime import notice, programs
from cyalt_jax.runtime.compiled import compiled

X = np.arange(3.0)


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """Our cache in place of JAX's. Each new `compiled(f)` then stands for a new process."""
    monkeypatch.setenv("CYALT_CACHE", str(tmp_path))
    jaxs_folder = jax.config.jax_compilation_cache_dir
    jax.config.update("jax_compilation_cache_dir", None)
    compilation_cache.reset_cache()
    yield tmp_path / "compiled"
    jax.config.update("jax_compilation_cache_dir", jaxs_folder)
    compilation_cache.reset_cache()


@pytest.fixture
def lowerings(monkeypatch):
    """A list that gains an entry whenever a call is looked up by its program."""
    seen, as_text = [], jax.stages.Lowered.as_text
    monkeypatch.setattr(jax.stages.Lowered, "as_text", lambda self: seen.append(1) or as_text(self))
    return seen


def tripled(x):
    return compiled(lambda x: 3 * x)(x).tolist()


def test_a_second_analysis_compiles_nothing_under_the_settings_that_users_get(tmp_path):
    script = (
        "import sys, jax\nfrom cyalt_jax.cli import main\n"
        "def listen(event, _, fun_name='', **__):\n"
        "    if event.endswith('backend_compile_duration'): print('compiled', fun_name)\n"
        "jax.monitoring.register_event_duration_secs_listener(listen)\n"
        "before = jax.config.values\n"
        "try: main(['analyze', sys.argv[1], '--goodness', '0', '--distribution', 'lognormal'])\n"
        "finally: assert before.items() <= jax.config.values.items()"
    )
    env = {name: value for name, value in os.environ.items() if not name.startswith("JAX_")}
    env["CYALT_CACHE"] = str(tmp_path)
    first, second = (
        run_python(script, ROOT / "examples" / "evaporator.csv", env=env).splitlines()
        for _ in range(2)
    )
    assert "compiled jit(_rounds)" in first
    first, second = ([line for line in run if line] for run in (first, second))
    assert [line for line in first if not line.startswith("compiled")] == second
    assert any(line.split()[:3] == ["0", "sigma", "0.15469"] for line in second)


def test_a_users_function_is_traced_again_but_not_compiled(folder, compilations, lowerings):
    assert tripled(X) == [0, 3, 6]
    compilations.clear()
    assert tripled(X + 1) == [3, 6, 9]
    assert len(lowerings) == 2 and not compilations


def test_a_changed_variable_never_meets_old_code(folder):
    for middle in (1.0, 1.0 + 2**-52):
        table = np.zeros(5000)
        table[2500] = middle
        assert compiled(lambda i, table=table: jnp.asarray(table)[i])(2500) == middle
        assert compiled(lambda x, middle=middle: jax.jit(lambda y: y * middle)(x))(1.0) == middle


def test_programs_that_differ_only_in_their_wiring_are_told_apart(folder):
    assert compiled(lambda a, b: -a)(1.0, 2.0) == -1
    assert compiled(lambda a, b: -b)(1.0, 2.0) == -2
    assert compiled(lambda a: {"one": -a})(1.0) == {"one": -1}
    assert compiled(lambda a: {"other": -a})(1.0) == {"other": -1}
    assert compiled(lambda a: -a)(1.0).weak_type
    assert not compiled(lambda a: -a.astype("float64"))(1.0).weak_type


def test_a_callback_is_never_stored(folder):
    for factor in (2, 3):

        def scaled(x, factor=factor):
            return jax.pure_callback(lambda y: factor * np.asarray(y), x, x)

        assert compiled(scaled)(X).tolist() == [0, factor, 2 * factor]
    assert not list(folder.iterdir())


def test_the_gamma_function_does_not_keep_a_program_out(folder, compilations):
    """Some versions of JAX compute it outside the program, and every bootstrap needs it."""
    for _ in range(2):
        compilations.clear()
        assert compiled(lambda x: jax.lax.lgamma(x))(4.0).item() == pytest.approx(np.log(6))
    assert not compilations


def test_a_program_that_needs_lapack_is_stored(folder, lowerings, compilations):
    arguments = 3.0, np.zeros(2), np.eye(2)
    first = compiled(tails.squared_norm_tail)(*arguments).item()
    compilations.clear()
    assert compiled(tails.squared_norm_tail)(*arguments).item() == first
    assert len(lowerings) == 2 and not compilations


def test_another_machine_or_setting_gets_its_own_entry(folder, monkeypatch):
    monkeypatch.setattr(programs, "machine", programs.machine.__wrapped__)
    tripled(X)
    monkeypatch.setattr(programs, "_processor", lambda: ["flags: sse2"])
    tripled(X)
    monkeypatch.setattr(jax, "__version__", "99")
    tripled(X)
    with jax.default_matmul_precision("highest"):
        tripled(X)
    assert len(list(folder.iterdir())) == 4


@pytest.mark.parametrize("damage", ["emptied", "cut short", "flipped", "swapped"])
def test_a_damaged_entry_is_replaced(folder, compilations, damage):
    compiled(lambda x: 5 * x)(X)
    (other,) = folder.iterdir()
    tripled(X)
    (entry,) = set(folder.iterdir()) - {other}
    content = bytearray(entry.read_bytes())
    content[len(content) // 2] ^= damage == "flipped"
    entry.write_bytes(content[: {"emptied": 0, "cut short": -9}.get(damage)])
    if damage == "swapped":
        shutil.copy(other, entry)
    compilations.clear()
    assert tripled(X) == tripled(X) == [0, 3, 6]
    assert len(compilations) == 1


def test_an_entry_that_loads_but_cannot_run_costs_only_time(folder, monkeypatch):
    def without_code(*_):
        raise jax.errors.JaxRuntimeError("NOT_FOUND: Function fusion not found")

    tripled(X)
    monkeypatch.setattr(serialize_executable, "deserialize_and_load", lambda *_: without_code)
    assert tripled(X) == [0, 3, 6]


def test_a_folder_that_cannot_be_written_costs_only_time(folder, monkeypatch):
    folder.write_text("a file is in the way")
    assert tripled(X) == [0, 3, 6]
    folder.unlink()

    def refuse(*_):
        raise PermissionError

    monkeypatch.setattr(os, "replace", refuse)
    assert tripled(X) == [0, 3, 6]
    assert not list(folder.iterdir())


@posix_only
def test_the_folder_is_private(folder, monkeypatch):
    assert users_store() == Store(folder) and folder.stat().st_mode & 0o777 == 0o700
    folder.chmod(0o770)
    assert users_store() is None
    folder.chmod(0o700)
    monkeypatch.setattr(os, "geteuid", lambda: folder.stat().st_uid + 1)
    assert users_store() is None


@pytest.mark.skipif(sys.platform != "linux", reason="other systems have other folders")
def test_it_is_in_the_users_cache_folder_unless_turned_off(folder, monkeypatch, tmp_path):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("CYALT_CACHE", "off")
    assert tripled(X) == [0, 3, 6] and not list(tmp_path.iterdir())
    monkeypatch.delenv("CYALT_CACHE")
    tripled(X)
    assert len(list(tmp_path.glob("cyalt-jax/compiled/*"))) == 1


def test_the_entries_unused_the_longest_are_dropped(tmp_path):
    store = Store(tmp_path, most_bytes=4500)
    (tmp_path / "notes.txt").write_bytes(bytes(9000))
    for age, key in enumerate("abcd"):
        store.write(key, bytes(1000))
        os.utime(tmp_path / f"{key}.cyalt", (age, age))
    store.read("a")
    store.write("e", bytes(1000))
    store.write("huge", bytes(4000))
    assert {path.stem for path in tmp_path.iterdir()} == {"a", "c", "d", "e", "notes"}


def test_transformations_and_debugging_work_as_under_jit(folder):
    kernel = compiled(lambda x: jnp.log(x).sum())
    assert kernel(1.0) == 0 and jax.grad(kernel)(2.0) == jax.jit(jax.grad(kernel))(2.0) == 0.5
    assert jax.grad(lambda a: compiled(lambda x: a * x)(2.0))(1.0) == 2
    assert np.isnan(kernel(-1.0))
    with jax.debug_nans(True), pytest.raises(FloatingPointError):
        kernel(-1.0)


def test_haste_is_undone_after_an_error():
    before = jax.config.values["jax_disable_most_optimizations"]
    jax.config.update("jax_disable_most_optimizations", False)
    try:
        with pytest.raises(cy.CyaltError), in_haste():
            raise cy.CyaltError("no estimate")
        assert not jax.config.values["jax_disable_most_optimizations"]
    finally:
        jax.config.update("jax_disable_most_optimizations", before)


@pytest.mark.parametrize("is_terminal", [True, False])
def test_a_long_compilation_says_so_once_on_a_terminal(monkeypatch, is_terminal):
    stream = io.StringIO()
    stream.isatty = lambda: is_terminal
    monkeypatch.setattr(sys, "stderr", stream)
    monkeypatch.setattr(notice, "_PATIENCE_SECONDS", 0)
    monkeypatch.setattr(notice, "_said", threading.Event())

    def slow_to_trace(x):
        for thread in threading.enumerate():
            if isinstance(thread, threading.Timer) and thread.interval == 0:
                thread.join()
        return x

    compiled(slow_to_trace)(1.0), compiled(slow_to_trace)(X)
    assert stream.getvalue() == "Compiling for this model and size of data.\n" * is_terminal


def test_a_changed_constant_of_the_package_never_meets_old_code(folder, monkeypatch):
    def total():
        return compiled(lambda x: tails.chi_square_tail(x, 1, 1))(1.0).item()

    assert total() == pytest.approx(0.3173105078629141)
    monkeypatch.setattr(tails, "chi_square_tail", lambda x, *_: 7 * x)
    assert total() == 7


@pytest.mark.parametrize(
    "internal",
    [
        "jax.extend.core.find_top_trace",
        "jax.experimental.serialize_executable.deserialize_and_load",
        "jax.stages.Lowered.as_text",
    ],
)
def test_the_cache_does_without_an_internal_that_has_gone(folder, monkeypatch, internal):
    tripled(X)
    monkeypatch.delattr(internal)
    assert tripled(X) == [0, 3, 6]
