"""The calls that differ between operating systems. A port to another system changes this module alone.

Whatever the system does not report is empty or zero.
"""

import _ctypes
import ctypes
import os
import signal
import stat
import sys
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path

if sys.platform == "win32":
    raise ImportError(
        "sparseauto runs on Linux and macOS, not on Windows itself. Use it inside WSL (Windows Subsystem for "
        "Linux): run `wsl --install`, open the Linux terminal, and install Python and sparseauto there."
    )

import grp
import pwd
import resource

ROOT = Path("/")
_FORKED_WITHOUT_EXEC = 0x40  # Linux's PF_FORKNOEXEC


def read(path: str | Path) -> str:
    """Return the text of a file such as `proc/cpuinfo`."""
    try:
        return (ROOT / path).read_text(errors="replace").strip()
    except OSError:
        return ""


def number(text: str) -> int:
    """Return a count such as `48` or `32K`. The words for "no limit", `max` and `-1`, give zero."""
    digits = text.rstrip("KMG")
    if not digits.isdecimal():
        return 0
    return int(digits) << {"K": 10, "M": 20, "G": 30}.get(text[-1], 0)


def sysctl(name: str) -> bytes:
    """Return the raw value of a macOS kernel variable."""
    value = ctypes.create_string_buffer(4096)
    size = ctypes.c_size_t(len(value))
    if sys.platform != "darwin" or ctypes.CDLL(None).sysctlbyname(
        name.encode(), value, ctypes.byref(size), None, ctypes.c_size_t(0)
    ):
        size.value = 0
    return value.raw[: size.value]


def allowed_cores() -> set[int]:
    """Return the cores on which the calling thread may run."""
    return os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else set(range(os.cpu_count() or 1))


def is_forked() -> bool:
    """Tell whether this process is a fork that has not since started a program of its own."""
    fields = read("proc/self/stat").rpartition(")")[2].split()
    return bool(fields and int(fields[6]) & _FORKED_WITHOUT_EXEC)


def mapped_files() -> set[str]:
    """Return the paths of the files that are mapped into this process, its libraries among them."""
    return {line[line.index("/") :] for line in read("proc/self/maps").splitlines() if "/" in line}


def loaded(path: str | None) -> ctypes.CDLL | None:
    """Return the shared library at `path` if the process has loaded it. This never loads one."""
    try:
        return ctypes.CDLL(path, os.RTLD_NOLOAD) if path else None
    except OSError:
        return None


def symbol(library: ctypes.CDLL, name: str) -> int:
    """Return the address of a function or variable in a library, or in those that it is linked against."""
    return ctypes.cast(getattr(library, name, 0), ctypes.c_void_p).value or 0


def load_library(path: Path) -> ctypes.CDLL:
    """Load a shared library, and leave the floating-point state as it was.

    A compiler wrapper that adds -ffast-math makes libraries that flush subnormals when they are loaded.
    """
    process, state = ctypes.CDLL(None), ctypes.create_string_buffer(256)
    if not hasattr(process, "fegetenv"):
        process = ctypes.CDLL("libm.so.6")
    process.fegetenv(state)
    try:
        return ctypes.CDLL(str(path))
    finally:
        process.fesetenv(state)


def unload_library(handle: int) -> None:
    """Give up one reference to a shared library."""
    _ctypes.dlclose(handle)


def in_forked_children(action: Callable[[], object]) -> None:
    """Have `action` called in each child that this process forks."""
    os.register_at_fork(after_in_child=action)


def is_private(status: os.stat_result) -> bool:
    """Tell whether only this user and the administrator can write to a file or folder."""
    if status.st_uid not in (0, os.geteuid()) or status.st_mode & stat.S_IWOTH:
        return False
    return not status.st_mode & stat.S_IWGRP or _is_own_group(status.st_gid)


def _is_own_group(number: int) -> bool:
    """Many systems give each user a group of their own, and make new folders writable by it."""
    try:
        group, user = grp.getgrgid(number), pwd.getpwuid(os.geteuid()).pw_name
    except KeyError:
        return False
    return group.gr_name == user and set(group.gr_mem) <= {user}


def forbids_code(folder: Path) -> bool:
    """Tell whether the file system of `folder` is mounted so that no code may run from it."""
    return bool(os.statvfs(folder).f_flag & getattr(os, "ST_NOEXEC", 0))


class StartError(Exception):
    """A program that cannot be started."""


def run_together(commands: Sequence[list[str]], environment: dict[str, str], log: Path) -> int:
    """Run programs side by side, and return the exit status of one that failed, or 0.

    An interruption ends them, with all that they started.
    """
    running: list[int] = []
    status = 0
    try:
        with log.open("ab") as output:  # Appending, so that none writes over another.
            for command in commands:
                running.append(_start(command, environment, output.fileno()))
        while running:
            # If the application ignores SIGCHLD there is no status, and only the output can tell.
            with suppress(ChildProcessError):
                status = os.waitstatus_to_exitcode(os.waitpid(running[-1], 0)[1]) or status
            running.pop()
        return status
    finally:
        for process in running:
            with suppress(OSError):
                os.killpg(process, signal.SIGKILL)
                os.waitpid(process, 0)


def _start(command: list[str], environment: dict[str, str], output: int) -> int:
    """Start a program in a process group of its own, and return its id.

    `subprocess` waits for a pipe to close, which it never does if another thread forks meanwhile.
    """
    streams = [
        (os.POSIX_SPAWN_DUP2, output, 1),
        (os.POSIX_SPAWN_DUP2, 1, 2),
        (os.POSIX_SPAWN_OPEN, 0, os.devnull, os.O_RDONLY, 0),
    ]
    try:
        return os.posix_spawn(command[0], command, environment, file_actions=streams, setpgroup=0)
    except OSError as error:
        raise StartError(f"{command[0]} cannot be started ({error.strerror})") from None


def physical_memory() -> int:
    """Return the bytes of memory that the machine has."""
    return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")


def address_space_limit() -> int:
    """Return the bytes that `ulimit -v` allows."""
    return max(resource.getrlimit(resource.RLIMIT_AS)[0], 0)
