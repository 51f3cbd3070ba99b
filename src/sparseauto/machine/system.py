"""The calls that differ between operating systems. A port to another system changes this module alone.

Whatever the system does not report is empty or zero.
"""

import ctypes
import os
import sys
from pathlib import Path

if sys.platform == "win32":
    raise ImportError(
        "sparseauto runs on Linux and macOS, not on Windows itself. Use it inside WSL (Windows Subsystem for "
        "Linux): run `wsl --install`, open the Linux terminal, and install Python and sparseauto there."
    )

import resource

ROOT = Path("/")
_FORKED_WITHOUT_EXEC = 0x40  # Linux's PF_FORKNOEXEC


def read(path: str | Path) -> str:
    """The text of a file such as `proc/cpuinfo`."""
    try:
        return (ROOT / path).read_text(errors="replace").strip()
    except OSError:
        return ""


def number(text: str) -> int:
    """A count such as `48` or `32K`. The words for "no limit", `max` and `-1`, give zero."""
    digits = text.rstrip("KMG")
    if not digits.isdecimal():
        return 0
    return int(digits) << {"K": 10, "M": 20, "G": 30}.get(text[-1], 0)


def sysctl(name: str) -> bytes:
    """The raw value of a macOS kernel variable."""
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


def physical_memory() -> int:
    """Return the bytes of memory that the machine has."""
    return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")


def address_space_limit() -> int:
    """Return the bytes that `ulimit -v` allows."""
    return max(resource.getrlimit(resource.RLIMIT_AS)[0], 0)
