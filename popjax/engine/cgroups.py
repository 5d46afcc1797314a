"""The limits that SLURM or a container has put on this process, through Linux's control groups."""

import math
import re
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

_PROCESS = Path("/proc/self")
# For versions 2 and 1: the limit, the use, and the prefix in `memory.stat` that includes subgroups.
_MEMORY_FILES = (
    ("memory.max", "memory.current", ""),
    ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_"),
)


def _text(file: Path) -> str:
    try:
        return file.read_text(errors="replace").strip()
    except OSError:
        return ""


def _unescaped(path: str) -> str:
    return re.sub(r"\\([0-7]{3})", lambda code: chr(int(code[1], 8)), path)


def _groups(controller: str) -> Iterator[Path]:
    """The folder of the process's own group and of each above it, whose limits bind it too."""
    own = {}
    for line in _text(_PROCESS / "cgroup").splitlines():
        _, names, path = line.split(":", 2)
        if not names or controller in names.split(","):
            own["cgroup" if names else "cgroup2"] = PurePosixPath(path)
    for line in _text(_PROCESS / "mountinfo").splitlines():
        mount, _, system = line.partition(" - ")
        kind, options = system.partition(" ")[0], system.rpartition(" ")[2]
        if kind in own and (kind == "cgroup2" or controller in options.split(",")):
            root, folder = map(_unescaped, mount.split()[3:5])
            # A container may see only its own part of the hierarchy.
            below = own[kind].relative_to(root) if own[kind].is_relative_to(root) else Path()
            yield from (Path(folder, each) for each in (below, *below.parents))


def memory_left() -> int | None:
    """The bytes that can still be used within every limit; None if there is none."""
    left = []
    for group in _groups("memory"):
        for limit_file, use_file, prefix in _MEMORY_FILES:
            if (limit := _text(group / limit_file)).isdigit():
                counts = dict(line.split() for line in _text(group / "memory.stat").splitlines())
                # The system gives up cached files before it refuses memory.
                cached = sum(int(counts.get(f"{prefix}{x}active_file", 0)) for x in ("", "in"))
                used = max(int(_text(group / use_file) or 0) - cached, 0)
                left.append(max(int(limit) - used, 0))
    return min(left, default=None)


def cpu_quota() -> int | None:
    """How many cores' worth of time the process may use, rounded up; None if there is no limit."""
    cores = []
    for group in _groups("cpu"):
        older = _text(group / "cpu.cfs_quota_us"), _text(group / "cpu.cfs_period_us")
        quota, period = _text(group / "cpu.max").split() or older
        if quota.isdigit() and period.isdigit():
            cores.append(max(math.ceil(int(quota) / int(period)), 1))
    return min(cores, default=None)
