"""The share of the cores and of the memory that this process may use."""

import os
import resource
from collections.abc import Iterator
from functools import cache
from pathlib import Path

from sparseauto.machine import system

_MOST_THREADS = 1024


def default_threads() -> int:
    """`OMP_NUM_THREADS` if it is set, else the cores that affinity and the container's quota allow."""
    requested = system.number(os.environ.get("OMP_NUM_THREADS", "").partition(",")[0].strip())
    if requested:
        return min(requested, _MOST_THREADS)
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return min([cores, *_core_quotas()])


def available_memory() -> int:
    """The most bytes that the process could hold: physical memory, or a container's or ulimit's bound."""
    address_space, _ = resource.getrlimit(resource.RLIMIT_AS)
    return min(_memory(), address_space) if address_space > 0 else _memory()


@cache
def _core_quotas() -> tuple[int, ...]:
    quotas = []
    for group in _control_groups("cpu"):
        quota, _, period = system.read(group / "cpu.max").partition(" ")
        allowed = system.number(quota or system.read(group / "cpu.cfs_quota_us"))
        whole = system.number(period or system.read(group / "cpu.cfs_period_us"))
        if allowed and whole:
            quotas.append(-(-allowed // whole))
    return tuple(quotas)


@cache
def _memory() -> int:
    limits = [
        system.number(system.read(group / name))
        for group in _control_groups("memory")
        for name in ("memory.max", "memory.limit_in_bytes")
    ]
    return min([os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"), *filter(None, limits)])


def _control_groups(controller: str) -> Iterator[Path]:
    """The folders of this process's cgroup (version 1 or 2) and of its ancestors, which bind it too."""
    for line in system.read("proc/self/cgroup").splitlines():
        _, controllers, name = line.split(":", 2)
        if not controllers or controller in controllers.split(","):
            group = Path(name.lstrip("/"))
            for ancestor in (group, *group.parents):
                yield Path("sys/fs/cgroup", controllers, ancestor)
