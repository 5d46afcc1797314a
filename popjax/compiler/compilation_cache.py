"""Keeps compiled kernels on disk. This changes JAX's settings, so only commands turn it on."""

import hashlib
import os
import platform
from pathlib import Path

import jax

from popjax.core.file_locks import system_lock

_MAX_BYTES_KEPT = 2**30


def _processor() -> str:
    """Machines that share a home folder must not share code compiled for one kind of CPU."""
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    features = next((line for line in lines if line.startswith(("flags", "Features"))), "")
    return f"{platform.machine()}-{hashlib.sha256(features.encode()).hexdigest()[:8]}"


def _has_locks(folder: Path) -> bool:
    try:
        with system_lock(folder.with_name(f"{folder.name}.lock")) as has_locks:
            return has_locks
    except OSError as error:
        return isinstance(error, BlockingIOError)


def use_compilation_cache() -> None:
    """Use the user's cache folder, unless JAX already has one or that cannot be written."""
    if not jax.config.jax_compilation_cache_dir:  # type: ignore[attr-defined]
        try:
            home = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
            folder = home / "popjax" / _processor()
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        except (OSError, RuntimeError):
            return
        if not os.access(folder, os.W_OK):
            return
        jax.config.update("jax_compilation_cache_dir", str(folder))
        if _has_locks(folder):  # JAX needs them to keep the folder small
            jax.config.update("jax_compilation_cache_max_size", _MAX_BYTES_KEPT)
    # By default JAX keeps only what took over a second, which leaves out most maps.
    if "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS" not in os.environ:
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.05)
