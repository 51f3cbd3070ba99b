"""The share of the cores and of the memory that this process may use."""

import os
import re
from collections.abc import Iterator
from functools import cache
from pathlib import Path

from sparseauto.machine import system

_MOST_THREADS = 1024


def default_threads(cores: int = 0) -> int:
    """Return `OMP_NUM_THREADS` if it is set, else `cores` or those that affinity allows, within any quota."""
    requested = system.number(os.environ.get("OMP_NUM_THREADS", "").partition(",")[0].strip())
    if requested:
        return min(requested, _MOST_THREADS)
    return min([cores or len(system.allowed_cores()), *_core_quotas()])


def available_memory() -> int:
    """Return the most bytes that the process could hold: physical memory, or a container's or ulimit's."""
    return min(_memory(), system.address_space_limit() or _memory())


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
    return min([system.physical_memory(), *filter(None, limits)])


def _control_groups(controller: str) -> Iterator[Path]:
    """Yield the folders of this process's cgroup (version 1 or 2) and of its ancestors, which bind it too."""
    for line in system.read("proc/self/cgroup").splitlines():
        controllers, _, name = line.partition(":")[2].partition(":")
        if not controllers or controller in controllers.split(","):
            # Without a mount table, the usual place is the best guess.
            usual = [(Path("/"), Path("sys/fs/cgroup", controllers))]
            for root, folder in _mounts(controller if controllers else None) or usual:
                # A container may see only its own subtree, under a name that is outside the mounted root.
                is_inside = Path(name).is_relative_to(root) and ".." not in Path(name).parts
                group = Path(name).relative_to(root) if is_inside else Path()
                yield from (folder / ancestor for ancestor in (group, *group.parents))


def _mounts(controller: str | None) -> list[tuple[Path, Path]]:
    """List the cgroup at the root of each mount, and its folder, for a version 1 controller or version 2."""
    found = []
    for line in system.read("proc/self/mountinfo").splitlines():
        match [part.split(" ") for part in line.split(" - ", 1)]:
            case [[_, _, _, root, folder, *_], [kind, _, options, *_]]:
                if (
                    (kind == "cgroup" and controller in options.split(","))
                    if controller
                    else kind == "cgroup2"
                ):
                    found.append((Path(_unescaped(root)), Path(_unescaped(folder).lstrip("/"))))
    return found


def _unescaped(path: str) -> str:
    """Undo the octal escapes in which the mount table writes spaces and backslashes."""
    return re.sub(r"\\([0-7]{3})", lambda escape: chr(int(escape[1], 8)), path)
