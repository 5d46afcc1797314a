"""Refuses a result that cannot fit, before any work is done."""

import os
from pathlib import Path

from popjax.core.errors import PopjaxError
from popjax.engine.cgroups import memory_left


def available_bytes() -> int | None:
    """The memory that this process could still use, where the system says."""
    limits = []
    if (meminfo := Path("/proc/meminfo")).exists():
        lines = meminfo.read_text().splitlines()
        limits += [1024 * int(x.split()[1]) for x in lines if x.startswith("MemAvailable")]
    elif hasattr(os, "sysconf"):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    if (left := memory_left()) is not None:
        limits.append(left)
    return min(limits, default=None)


def readable_size(size: float) -> str:
    """A number of bytes, such as `1.5 GB`."""
    for unit in ("bytes", "kB", "MB", "GB", "TB", "PB"):
        if size < 1000 or unit == "PB":
            break
        size /= 1000
    return f"{size:,.1f} {unit}"


def check_fits(size: int, remedy: str) -> None:
    """Refuse a result of `size` bytes if memory cannot hold it."""
    available = available_bytes()
    if available is not None and size > 0.9 * available:
        raise PopjaxError(
            f"The result would take {readable_size(size)} of memory, and "
            f"{readable_size(available)} is available. {remedy}"
        )
