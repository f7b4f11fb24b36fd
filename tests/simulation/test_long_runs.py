"""Interrupts, locks, memory, paths and random streams."""

import _thread
import gc
import os
import signal
import subprocess
import sys
import threading
import time
import tracemalloc
from concurrent.futures import CancelledError

import jax
import numpy as np
import pytest
from support import EVAPORATOR, PAPER, ROOT, posix_only

import cyalt_jax as cy
from cyalt_jax.cli import main
from cyalt_jax.reports.output import results_in
from cyalt_jax.runtime import memory
from cyalt_jax.runtime.compiled import compiled
from cyalt_jax.runtime.parallel import in_parallel, thread_pool
from cyalt_jax.simulation import execution

STUDY = ROOT / "tests" / "cli" / "fixtures" / "study_v1.toml"


def run(**options):
    settings = {"hypotheses": PAPER.hypotheses["H4b"], "betas": 0, "replications": 12}
    return cy.simulate(PAPER.design, PAPER.truth, **settings | options)


@pytest.fixture
def ctrl_c_works():
    """A process that was started in the background ignores Ctrl-C, as its children would."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


@posix_only
def test_the_command_stops_even_inside_native_code(ctrl_c_works):
    # Like a compilation, this hash runs no Python, and would take hours.
    code = """
import hashlib
from cyalt_jax import cli
def busy(*_, **__):
    print(flush=True)
    hashlib.pbkdf2_hmac("sha512", b"", b"", 2**31 - 1, 4096)
cli.app = busy
cli.main(["simulate"])
"""
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen([sys.executable, "-c", code], **pipes) as child:
        try:
            child.stdout.readline()
            time.sleep(0.1)
            child.send_signal(signal.SIGINT)
            assert child.wait(60) == 130
        finally:
            child.kill()
        assert child.stderr.read().strip() == "Interrupted. To resume, run the same command again."


def test_an_interrupt_that_the_collector_drops_still_stops_a_study(
    ctrl_c_works, tmp_path, monkeypatch
):
    class Dropped:
        def __del__(self):
            raise KeyboardInterrupt

    released, real = threading.Event(), execution.progress_bar

    def interrupted(*arguments):
        Dropped()
        return real(*arguments)

    monkeypatch.setattr(execution, "progress_bar", interrupted)
    monkeypatch.setattr(execution, "run_chunk", lambda *_: released.wait(60))
    with pytest.raises(KeyboardInterrupt, match="To resume, repeat the call"):
        run(checkpoint=tmp_path)
    released.set()
    monkeypatch.undo()
    assert run(checkpoint=tmp_path).rates.equals(run().rates)


def test_an_abandoned_thread_stops_before_its_next_kernel():
    started, left = threading.Event(), threading.Event()

    def work(_):
        started.set()
        left.wait(60)
        return compiled(jax.numpy.sin)(1.0)

    with thread_pool(work, 1) as pool:
        future = pool.submit(0)
        started.wait(60)
    left.set()
    assert isinstance(future.exception(60), CancelledError)


def test_four_billion_replications_begin_at_once_in_little_memory(monkeypatch, capsys):
    def stop(plan, chunk):
        raise cy.CyaltError(f"Reached {chunk.start}.")

    monkeypatch.setattr(execution, "run_chunk", stop)
    tracemalloc.start()
    try:
        with pytest.raises(cy.CyaltError, match="Reached 0"):
            run(replications=4 * 10**9, chunk_size=4096, progress=True)
        assert tracemalloc.get_traced_memory()[1] < 20e6
    finally:
        tracemalloc.stop()
    assert "0.00/4.00G" in capsys.readouterr().err


def test_what_must_be_kept_and_cannot_be_is_refused(monkeypatch):
    monkeypatch.setattr(memory, "usable_bytes", lambda: 10**10)
    with pytest.raises(cy.CyaltError, match="GB of memory.*raw=True"):
        run(replications=4 * 10**9, raw=True)
    with pytest.raises(cy.CyaltError, match="896.0 GB of memory"):
        cy.draw_counts(PAPER.design, PAPER.truth, replications=4 * 10**9)
    null, fit = PAPER.hypotheses["H4b"], cy.fit(EVAPORATOR, beta=0)
    for ask in (
        lambda: run(bootstrap=10**9),
        lambda: cy.wald_test(EVAPORATOR, null, beta=0, bootstrap=10**9),
        lambda: fit.goodness_of_fit(replications=10**9),
    ):
        with pytest.raises(cy.CyaltError, match="at most 10,000,000"):
            ask()


def test_a_table_that_is_too_large_is_refused(monkeypatch):
    schedules = [range(1, 2001)] + [range(1, 7)] * 299
    design = cy.Design(np.linspace(0, 1, 300), schedules, [3000] * 300)
    with pytest.raises(cy.CyaltError, match="2,000 inspections.*2.2 GB.*at most 1,850"):
        cy.simulate(design, PAPER.truth, betas=0.4)
    monkeypatch.setattr(memory, "usable_bytes", lambda: 10**8)
    even = cy.Design(np.linspace(0, 1, 50), schedules[0], [10] * 50)
    with pytest.raises(cy.CyaltError, match="50 groups.*0.4 GB"):
        cy.simulate(even, PAPER.truth, betas=0)


def test_threads_are_as_few_as_the_memory_requires(monkeypatch):
    monkeypatch.setattr(memory, "usable_bytes", lambda: 10**9)
    threads = in_parallel(lambda _: time.sleep(0.01) or _thread.get_ident(), range(8), 4, 150_000)
    assert len(set(threads)) == 1


def test_running_out_of_memory_is_said_plainly():
    with pytest.raises(cy.CyaltError, match="memory ran out"):
        list(in_parallel(lambda size: jax.numpy.ones(size).block_until_ready(), [2**55]))


@pytest.fixture
def home(tmp_path, monkeypatch):
    for name in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(name, str(tmp_path))
    (tmp_path / "elsewhere").mkdir()
    monkeypatch.chdir(tmp_path / "elsewhere")
    threshold = gc.get_threshold()
    yield tmp_path
    gc.set_threshold(*threshold)
    assert os.listdir() == []


def test_the_library_expands_the_home_folder(home):
    run(checkpoint="~/chunks").save("~/study.npz")
    assert cy.load_study("~/study.npz").settings["replications"] == 12
    assert (home / "study.npz").exists() and (home / "chunks" / "checkpoint.npz").exists()


def test_the_command_expands_the_home_folder_and_respects_a_lock(home, capsys):
    (home / "study.toml").write_bytes(STUDY.read_bytes())
    with results_in(home / "out", None), pytest.raises(SystemExit):
        main(["simulate", "~/study.toml", "--out=~/out"])
    assert f"Another run is writing its results to {home / 'out'}" in capsys.readouterr().err
    with pytest.raises(SystemExit):
        main(["analyze", "~/study.toml", "--json=~/study.toml"])
    assert "would overwrite the data" in capsys.readouterr().err


@pytest.mark.slow
def test_draws_ignore_the_flags_of_jax():
    def draws():
        counts = cy.draw_counts(PAPER.design, PAPER.truth, replications=3, seed=2**40 + 5)
        null = PAPER.hypotheses["H4b"]
        resampled = cy.fit(EVAPORATOR, beta=0, restrict=null).goodness_of_fit(replications=999)
        return counts.tolist(), resampled.pvalue

    flags = {"jax_threefry_partitionable": False, "jax_random_seed_offset": 3}
    flags["jax_default_prng_impl"] = "rbg"
    usual, wanted = {name: jax.config.values[name] for name in flags}, draws()
    try:
        for name, value in flags.items():
            jax.config.update(name, value)
        assert draws() == wanted
    finally:
        for name, value in usual.items():
            jax.config.update(name, value)
