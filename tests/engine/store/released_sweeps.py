"""Sweeps whose stores each release keeps in tests/releases.

With a release on the path, `python released_sweeps.py stores.zip` writes them.
"""

import shutil
import sys
import tempfile
from pathlib import Path

import jax.numpy as jnp
import numpy as np

import popjax as pj
from popjax.cli.main import main

#: A factor in each model's equations.
FACTOR = 1.0


class Moth(pj.Map):
    r: float = pj.param(2.0)

    def initial_state(self):
        return {"N": 0.3}

    def step(self, state, t):
        return {"N": state["N"] * jnp.exp(self.r * (1 - FACTOR * state["N"] ** 1.5))}


class Plankton(pj.Flow):
    K: float = pj.param(2.0)

    def initial_state(self):
        return {"algae": 0.8, "grazers": 0.4}

    def rates(self, state, t):
        eaten = state["algae"] * state["grazers"] / (1 + state["algae"])
        growth = state["algae"] * (1 - state["algae"] / self.K)
        return {"algae": growth - eaten, "grazers": FACTOR * eaten - 0.4 * state["grazers"]}


SWEEPS = {
    "map": (Moth(), {"r": np.linspace(0.5, 2.4, 24)}, [pj.Lyapunov(200, 200), pj.Orbit(200, 3)]),
    "chaos": (Moth(), {"r": np.linspace(1.95, 2.02, 16)}, pj.Lyapunov(400, 400)),
    "flow": (Plankton(), {"K": np.linspace(1, 4, 8)}, pj.Orbit(40, 10, every=5)),
    "noise": (pj.Noisy(Moth(), 0.2), {"r": np.linspace(0.5, 1.2, 8)}, pj.Orbit(20, 2)),
    "built-in": (pj.models.LPA(), {"c_pa": np.linspace(0, 1, 8)}, pj.Attractor(300, 200)),
}
MODEL_FILE = """
import jax.numpy as jnp
import popjax as pj

class Moth(pj.Map):
    r: float = pj.param(2.0)

    def initial_state(self):
        return {"N": 0.3}

    def step(self, state, t):
        return {"N": state["N"] * jnp.exp(self.r * (1 - 1.0 * state["N"] ** 1.5))}
"""


def sweep(name, folder):
    return pj.sweep(*SWEEPS[name], store=Path(folder) / name, tile=4)


def run_study(folder, model_file=MODEL_FILE):
    """The exit code of a study that simulates a chaotic model."""
    (folder / "moth.py").write_text(model_file)
    (folder / "study.toml").write_text("model.name = 'moth.py:Moth'\nsimulate.duration = 200")
    try:
        main(["run", str(folder / "study.toml"), "--out", str(folder / "study"), "--no-cache"])
    except SystemExit as ended:
        return ended.code


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as temporary:
        for name in SWEEPS:
            sweep(name, temporary)
        run_study(Path(temporary))
        Path(temporary, "study", "figure.png").unlink()
        shutil.make_archive(sys.argv[1].removesuffix(".zip"), "zip", temporary)
