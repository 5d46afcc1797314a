"""Where tiles run."""

import os
from typing import Any

import jax


def usable_cores() -> int:
    """The CPU cores that this process may run on."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def worker_devices() -> list[Any]:
    """The device that each host thread drives. XLA runs a small loop on one core only."""
    device = jax.local_devices()[0]
    return [device] * (usable_cores() if device.platform == "cpu" else 2)
