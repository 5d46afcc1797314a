import os
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

os.environ.setdefault("MPLBACKEND", "Agg")

settings.register_profile(
    "popjax",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=20,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("popjax")


@pytest.fixture(scope="session", autouse=True)
def _private_cache(tmp_path_factory):
    """Keep the compilation cache of `popjax run` out of the user's home."""
    import matplotlib

    os.environ.setdefault("MPLCONFIGDIR", matplotlib.get_cachedir())
    os.environ["XDG_CACHE_HOME"] = str(tmp_path_factory.mktemp("cache"))


@pytest.fixture
def float64():
    """Run the test's direct calls of measures and of `jax.grad` in float64."""
    import popjax as pj

    with pj.precision("float64"):
        yield


@pytest.fixture(scope="session")
def shared_data():
    """The folder of real census files, which is not part of the project."""
    folder = Path(__file__).parents[2] / "shared" / "data"
    if not folder.is_dir():
        pytest.skip("the real census files are not in ../shared/data")
    return folder


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    import matplotlib.pyplot as plt

    plt.close("all")


def pytest_make_parametrize_id(val, argname):
    """Name bytes by their argument: an archive's hold the time, so workers would disagree."""
    return argname if isinstance(val, bytes) else None
