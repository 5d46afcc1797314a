"""Real faults, in real processes. They fork from one server, so Python's imports are paid once."""

import multiprocessing
import signal

import numpy as np
import pytest
import xarray as xr

import popjax as pj

# Most of these orbits are chaotic, so a difference in the last bit of any step would show.
SWEEP = """
import numpy as np, popjax as pj, popjax.engine.store.stream
def sweep(store):
    over = {"r": np.linspace(15, 40, 160), "c": np.linspace(1, 2, 25)}
    return pj.sweep(pj.models.Ricker(), over, pj.Orbit(200, 8), store=store, tile=16)
"""
MANY_CHUNKS = "popjax.engine.store.stream._OPERATIONS_PER_CHUNK = 1\n"
SIGNAL_AFTER_RENAMES = """
import itertools, os, threading, time
replace, renames = os.replace, itertools.count()
def slow_replace(source, target):
    if next(renames) == after:
        threading.Timer(delay, os.kill, (os.getpid(), number)).start()
    time.sleep(0.002)
    replace(source, target)
os.replace = slow_replace
"""


@pytest.fixture(scope="module")
def sweep():
    scope = {}
    exec(SWEEP, scope)
    return scope["sweep"]


@pytest.fixture(scope="module")
def in_a_process(tmp_path_factory):
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(["popjax._api", "numcodecs", "filelock"])
    cache = f"""
import jax
jax.config.update("jax_compilation_cache_dir", {str(tmp_path_factory.mktemp("cache"))!r})
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
"""

    def run(script, **variables):
        process = context.Process(
            target=exec, args=(cache + SWEEP + MANY_CHUNKS + script, variables)
        )
        process.start()
        process.join(600)
        process.kill()
        return process.exitcode

    return run


def finished_cells(store, expected):
    """How many cells the store calls finished, each of which must be right."""
    if not (store / "zarr.json").exists():
        return 0
    partial = xr.open_zarr(store, chunks=None).load()
    done = partial.status != pj.Status.UNFINISHED
    xr.testing.assert_equal(partial.N.where(done), expected.N.where(done))
    return int(done.sum())


@pytest.mark.parametrize("kills", [2, pytest.param(20, marks=pytest.mark.slow)])
def test_sigkill_at_random_moments(sweep, in_a_process, tmp_path, kills):
    expected, random, counts = sweep(None), np.random.default_rng(kills), []
    for kill in range(kills):
        # The first few land while the store is being created, which takes seven renames.
        after = random.integers(0, 5) if kill < kills // 5 else random.integers(6, 16)
        fault = {"after": after, "delay": random.uniform(0, 0.004), "number": signal.SIGKILL}
        code = in_a_process(SIGNAL_AFTER_RENAMES + "sweep(store)", store=tmp_path, **fault)
        assert code == -signal.SIGKILL
        counts.append(finished_cells(tmp_path, expected))
    assert counts == sorted(counts)
    assert 0 < counts[-1] < expected.status.size
    assert sweep(tmp_path).N.values.tobytes() == expected.N.values.tobytes()
    xr.testing.assert_identical(pj.load(tmp_path), expected)
    assert not list(tmp_path.rglob("*.partial"))


def test_ctrl_c(sweep, in_a_process, tmp_path):
    script = f"""
import signal
signal.signal(signal.SIGINT, signal.default_int_handler)
{SIGNAL_AFTER_RENAMES}
try:
    sweep(store)
except KeyboardInterrupt:
    assert not list(store.rglob("*.partial"))
    assert (pj.load(store).status == pj.Status.UNFINISHED).any()
    os.replace = replace
    sweep(store)  # as a notebook would: the lock must have been let go
    raise SystemExit(130)
"""
    assert in_a_process(script, store=tmp_path, after=20, delay=0, number=signal.SIGINT) == 130
    xr.testing.assert_identical(pj.load(tmp_path), sweep(None))


def test_a_write_that_the_system_cuts_short(sweep, in_a_process, tmp_path):
    script = """
import itertools, os, resource
replace, renames = os.replace, itertools.count()
def replace_then_limit(source, target):
    replace(source, target)
    if next(renames) == 20:
        resource.setrlimit(resource.RLIMIT_FSIZE, (100, 100))
os.replace = replace_then_limit
try:
    sweep(store)
except pj.PopjaxError as error:
    os._exit(3 if "File too large" in str(error) else 1)
"""
    expected = sweep(None)
    assert in_a_process(script, store=tmp_path) == 3
    assert 0 < finished_cells(tmp_path, expected) < expected.status.size
    xr.testing.assert_identical(sweep(tmp_path), expected)
