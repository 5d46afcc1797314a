"""Where tiles run."""

import os
from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

import jax
import numpy as np

from popjax.core.errors import PopjaxError
from popjax.engine.cgroups import cpu_quota

# The name of a platform, or the devices themselves.
Devices: TypeAlias = "str | jax.Device | Sequence[jax.Device] | None"

# While one tile computes, the other's values go in and its results come out and are written.
_TILES_IN_FLIGHT = 2
_SHARE_OF_MEMORY_USED = 0.75


def usable_cores() -> int:
    """The CPU cores that this process may run on, and has the quota to keep busy."""
    allowed = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min(filter(None, (allowed, cpu_quota())), default=1)


def local_devices(dtype: np.dtype | None = None, wanted: Devices = None) -> list[jax.Device]:
    """The devices `wanted`, or else JAX's default; but the host where they lack `dtype`."""
    wanted = jax.config.jax_default_device if wanted is None else wanted  # type: ignore[attr-defined]
    if wanted is None or isinstance(wanted, str):
        try:
            devices = jax.local_devices(backend=wanted)
        except RuntimeError:
            raise PopjaxError(
                f"JAX has no {wanted!r} devices here; it has {jax.local_devices()}. Install JAX "
                "with support for your accelerator, or leave `devices` out."
            ) from None
    else:
        devices = list(wanted) if isinstance(wanted, Sequence) else [wanted]
        platforms = {getattr(device, "platform", None) for device in devices}
        if len(platforms) != 1 or None in platforms:
            raise PopjaxError(
                "`devices` is a platform such as 'cpu', or JAX devices of one platform such as "
                f"jax.devices()[:2], not {wanted!r:.80}."
            )
    if devices[0].platform == "tpu" and dtype is not None and np.dtype(dtype) == np.float64:
        return jax.local_devices(backend="cpu")
    return devices


def worker_devices(
    devices: Sequence[jax.Device] | None = None, threads: int | None = None
) -> list[jax.Device]:
    """The device that each host thread drives. XLA runs a small loop on one core only."""
    devices = list(devices or local_devices())
    if threads is None and devices[0].platform == "cpu":
        return [devices[i % len(devices)] for i in range(max(usable_cores(), len(devices)))]
    return devices * (threads or _TILES_IN_FLIGHT)


def device_name(device: jax.Device) -> str:
    """The kind of device, as results record it."""
    return (
        device.platform if device.platform == "cpu" else f"{device.platform}: {device.device_kind}"
    )


class Hardware(NamedTuple):
    """What the choice of a tile needs to know about a machine, which may be a remote one."""

    platform: str  # as jax.export names it
    name: str
    workers: int
    tile_bytes: int | None  # the memory that one tile may use, where the device says


def hardware(workers: Sequence[jax.Device]) -> Hardware:
    """The `Hardware` that `worker_devices` returned."""
    first = workers[0]
    platform = first.platform
    if platform == "gpu":
        platform = "rocm" if "rocm" in first.client.platform_version.lower() else "cuda"
    free = [
        (stats["bytes_limit"] - stats.get("bytes_in_use", 0)) / workers.count(device)
        for device in set(workers)
        if "bytes_limit" in (stats := device.memory_stats() or {})
    ]
    tile_bytes = int(_SHARE_OF_MEMORY_USED * min(free)) if free else None
    return Hardware(platform, device_name(first), len(workers), tile_bytes)
