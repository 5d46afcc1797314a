import os
import signal

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr

import popjax as pj
from popjax.engine import cluster
from popjax.engine.store.chunks import ChunkWriter
from popjax.numerics.linear import eigenvalues

distributed = pytest.importorskip("distributed")

# As a notebook defines one: in `__main__`, with no file, and reading a global.
NOTEBOOK = """
class Hassell(pj.Map):
    r: float = pj.param(20.0, low=0)
    beta: float = pj.param(5.0, low=0)

    def initial_state(self):
        return {"N": 1.0}

    def step(self, state, t):
        return {"N": self.r * state["N"] / (1 + CROWDING * state["N"]) ** self.beta}
"""
LOOPBACK = {"host": "127.0.0.1", "dashboard_address": None, "worker_dashboard_address": None}


def local_client(**options):
    http = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    return distributed.Client(threads_per_worker=1, scheduler_kwargs=http, **LOOPBACK, **options)


@pytest.fixture(scope="module")
def client():
    """Workers in this process, which are cheap to start."""
    with local_client(n_workers=2, processes=False, protocol="tcp://") as client:
        yield client


@pytest.fixture(scope="module")
def arguments():
    scope = {"__name__": "__main__", "pj": pj, "CROWDING": 0.7}
    exec(NOTEBOOK, scope)
    return scope["Hassell"](beta=9), {"r": np.linspace(20, 300, 1500)}, pj.Lyapunov(96, 96)


def test_a_cluster_gives_the_local_result_bit_for_bit(client, arguments):
    local = pj.sweep(*arguments)
    assert (local.lyapunov > 0).any()
    xr.testing.assert_identical(pj.sweep(*arguments, client=client), local)


@pytest.mark.slow
def test_killing_a_worker_process_loses_nothing(arguments, tmp_path, monkeypatch):
    with local_client(n_workers=2, processes=True) as client:
        workers = client.run(os.getpid)
        receive, killed = ChunkWriter.receive, []

        def kill_one_midway(writer, span, outputs):
            if span.start > 300 and not killed:
                killed.append(min(workers.values()))
                os.kill(killed[0], signal.SIGKILL)
            return receive(writer, span, outputs)

        monkeypatch.setattr(ChunkWriter, "receive", kill_one_midway)
        monkeypatch.setattr(cluster, "_OPERATIONS_PER_TASK", 1)
        result = pj.sweep(*arguments, client=client, store=tmp_path, tile=16)
        assert killed[0] not in client.run(os.getpid).values()
    xr.testing.assert_identical(result, pj.sweep(*arguments, tile=16))


def test_a_worker_that_runs_out_of_memory_gets_smaller_tiles(client, monkeypatch):
    executable = cluster._executable

    def small_device(program, device):
        if program.tile > 8:
            raise MemoryError
        return executable(program, device)

    monkeypatch.setattr(cluster, "_executable", small_device)
    r = np.linspace(1, 2, 100)
    result = pj.sweep(
        pj.models.Ricker(), {"r": r}, lambda m: {"x": 2 * m.r}, client=client, tile=32
    )
    np.testing.assert_array_equal(result.x, 2 * r)


def test_library_routines_run_on_a_worker(client):
    def largest(model):
        return {"root": jnp.linalg.eigvals(jnp.array([[0, model.r], [1, 0]])).real.max()}

    result = pj.sweep(pj.models.Ricker(), {"r": [4, 9]}, largest, client=client, tile=2)
    np.testing.assert_allclose(result.root, [2, 3])


FOUR_CLASSES = pj.models.Leslie([0, 0, 0, 16], [1, 1, 1]), {"fertility[3]": [16, 81]}


def spectral_radius(model):
    matrix = jnp.eye(4, k=-1).at[0].set(model.fertility)
    return {"radius": jnp.abs(eigenvalues(matrix)).max()}


@pytest.mark.slow
def test_lapack_is_loaded_in_a_worker_that_has_lowered_nothing():
    with local_client(n_workers=1, processes=True) as client:
        result = pj.sweep(*FOUR_CLASSES, spectral_radius, client=client, tile=2)
    np.testing.assert_allclose(result.radius, [2, 3])


@pytest.mark.parametrize("platform", ["cuda", "tpu"])
def test_eigenvalues_move_to_the_cpus_of_accelerated_workers(client, monkeypatch, platform):
    ask = cluster.ClusterRunner._ask_a_worker

    def accelerated(runner, wanted):
        return ask(runner, wanted)._replace(platform=wanted or platform, name=wanted or platform)

    monkeypatch.setattr(cluster.ClusterRunner, "_ask_a_worker", accelerated)
    with pytest.warns(pj.PopjaxWarning, match=f"{platform} workers.*runs on their CPUs"):
        result = pj.sweep(*FOUR_CLASSES, spectral_radius, client=client, tile=2, dtype="float32")
    np.testing.assert_allclose(result.radius, [2, 3], rtol=1e-5)
    assert result.attrs["device"] == "cpu"


def test_what_cannot_run_on_a_cluster_is_explained(client, arguments):
    def calling_back(model):
        return {"x": jax.pure_callback(np.sin, model.r, model.r, vmap_method="expand_dims")}

    with pytest.raises(pj.PopjaxError, match="calls back into Python"):
        pj.sweep(*arguments[:2], calling_back, client=client)
    with pytest.raises(pj.PopjaxError, match="where the workers are started"):
        pj.sweep(*arguments, client=client, threads=2)
