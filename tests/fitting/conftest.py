"""Censuses simulated with NumPy, and fits that several test modules share."""

import numpy as np
import pandas as pd
import pytest

import popjax as pj


@pytest.fixture(scope="session")
def as_table():
    def table(series, names=("N",), times=None, treatments=None):
        frames = []
        for index, counts in enumerate(series):
            frame = pd.DataFrame(np.reshape(counts, (len(counts), -1)), columns=list(names))
            frame.insert(0, "time", np.arange(len(counts)) if times is None else times)
            frame["replicate"] = "ABCDEFGH"[index]
            if treatments:
                frame["treatment"] = treatments[index]
            frames.append(frame)
        return pd.concat(frames, ignore_index=True)

    return table


@pytest.fixture(scope="session")
def ricker_series():
    def series(r=5.0, c=0.01, noise=0.2, seed=0, replicates=3, censuses=21):
        rng = np.random.default_rng(seed)
        counts = [rng.uniform(20, 80, replicates)]
        for _ in range(censuses - 1):
            shock = rng.lognormal(0, noise, replicates)
            counts.append(r * counts[-1] * np.exp(-c * counts[-1]) * shock)
        return np.transpose(counts)

    return series


@pytest.fixture(scope="session")
def ricker_fit(as_table, ricker_series):
    return pj.fit(pj.models.Ricker(), as_table(ricker_series()))
