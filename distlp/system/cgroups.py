"""The limits that Linux control groups put on this process.

Dask can tell them too, but importing it would add a tenth to the time of a small solve.
"""

from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

_OWN_GROUPS, _ROOT = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")


def memory_limits() -> Iterator[int]:
    """The limits of all enclosing groups, in bytes."""
    for folder in _folders("memory"):
        for name in ("memory.max", "memory.limit_in_bytes"):
            with suppress(OSError, ValueError):  # absent, or "max"
                yield int((folder / name).read_text())


def cpu_quotas() -> Iterator[float]:
    """The quotas of all enclosing groups, in cores."""
    for folder in _folders("cpu"):
        for names in (["cpu.max"], ["cpu.cfs_quota_us", "cpu.cfs_period_us"]):
            with suppress(OSError, ValueError):
                quota, period = (int(word) for name in names for word in (folder / name).read_text().split())
                if quota > 0:
                    yield quota / period


def _folders(controller: str) -> Iterator[Path]:
    """The folders of this process's group and of the groups above it, in either version of cgroups."""
    with suppress(OSError):
        for line in _OWN_GROUPS.read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            if not controllers or controller in controllers.split(","):
                group = Path(path.lstrip("/"))
                yield from (_ROOT / controllers / level for level in (group, *group.parents))
