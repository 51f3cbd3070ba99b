"""Reading what the operating system reports. Whatever it does not report is empty or zero."""

import ctypes
import sys
from pathlib import Path

ROOT = Path("/")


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
