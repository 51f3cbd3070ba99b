"""The disk cache of compiled kernels and small records.

An entry is one file, `<key>-<checksum><suffix>`, that appears by an atomic rename and never changes.
So there are no locks for a killed process to leave behind, and damage shows before a file is used.
"""

import hashlib
import os
import re
import shutil
import tempfile
import time
from bisect import bisect_left
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from sparseauto.errors import FileAccessError
from sparseauto.machine import cpu_signature, system
from sparseauto.runtime import folders

MOST_BYTES = 256 << 20
MOST_ENTRIES = 4096
KERNEL, _RECORD = ".so", ".txt"
_ENTRY = re.compile(r"[0-9a-f]+-([0-9a-f]{32})\.(so|txt)")
_SCRATCH = "scratch-"
_ABANDONED_SECONDS = 3600

_listings: dict[Path, list[str]] = {}
_room: dict[Path, int] = {}  # the bytes that this process may add before it weighs the folder again


@dataclass(frozen=True, slots=True)
class CacheInfo:
    folder: Path
    kernels: int
    records: int
    bytes: int


def digest(*parts: str) -> str:
    """Return a key that stands for `parts`."""
    return _checksum(ascii(parts).encode())


def find(key: str) -> Path | None:
    """Return an intact entry whose key begins with `key`."""
    for folder in folders.readable():
        # Entries never change, so an earlier listing serves for as long as it has what is asked for.
        if path := _intact(folder, _listings.get(folder, []), key):
            return path
        _listings[folder] = names = _names(folder)
        if path := _intact(folder, names, key):
            return path
    return None


def _intact(folder: Path, names: list[str], key: str) -> Path | None:
    """Return the first sound entry for `key` among sorted `names`, and remove damaged ones on the way."""
    for name in names[bisect_left(names, key) : bisect_left(names, key + "~")]:
        path, entry = folder / name, _ENTRY.fullmatch(name)
        with suppress(OSError):
            if entry and system.is_private(path.stat()) and _checksum(path.read_bytes()) == entry[1]:
                with suppress(OSError):  # A read-only cache still serves.
                    os.utime(path)
                return path
            path.unlink()
    return None


def store(key: str, suffix: str, make: Callable[[Path], bytes]) -> Path:
    """Publish what `make` returns when it is given a scratch folder."""
    try:
        return _publish(folders.writable(), key, suffix, make)
    except OSError as error:
        reason = error.strerror or str(error)
    try:
        return _publish(folders.substitute(reason), key, suffix, make)
    except OSError as error:
        raise FileAccessError(
            f"neither the cache folder ({reason}) nor a temporary one ({error.strerror}) can be written: "
            "set SPARSEAUTO_CACHE_DIR to a private, writable folder with free space"
        ) from error


def remember(key: str, content: bytes) -> None:
    """Keep `content`, in place of any earlier one, for later processes on this kind of CPU.

    A record only saves time, so a cache that cannot be written is no fault.
    """
    key = _record_key(key)
    with suppress(OSError):
        path = _publish(folders.writable(), key, _RECORD, lambda _: content)
        for earlier in set(_names(path.parent, key)) - {path.name}:
            _remove(path.parent / earlier)


def recall(key: str) -> bytes | None:
    """Return what was last remembered under `key`, if the cache still has it intact."""
    path = find(_record_key(key))
    try:
        return path.read_bytes() if path else None
    except OSError:
        return None


def info() -> CacheInfo:
    """Tell where the cache is and what it holds."""
    entries = [entry for folder in folders.readable() for entry in _entries(folder)]
    kernels = sum(path.suffix == KERNEL for path, _ in entries)
    size = sum(status.st_size for _, status in entries)
    return CacheInfo(folders.configured().parent, kernels, len(entries) - kernels, size)


def clear() -> CacheInfo:
    """Remove every entry, and return what there was. Kernels that are loaded keep working."""
    before = info()
    for folder in folders.readable():
        _prune(folder, most_entries=0)
    if info().bytes and not os.access(folders.configured(), os.W_OK):
        raise FileAccessError(f"the cache folder {before.folder} is read-only: make it writable to clear it")
    return before


def _record_key(key: str) -> str:
    return digest("record", key, cpu_signature())


def _checksum(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:32]


def _publish(folder: Path, key: str, suffix: str, make: Callable[[Path], bytes]) -> Path:
    # Not TemporaryDirectory: a child forked meanwhile would remove the folder as it exits.
    scratch = Path(tempfile.mkdtemp(prefix=_SCRATCH, dir=folder))
    try:
        content = make(scratch)
        draft = scratch / "entry"
        draft.write_bytes(content)
        draft.chmod(0o644)
        _make_room(folder, len(content))
        return draft.replace(folder / f"{key}-{_checksum(content)}{suffix}")
    finally:
        shutil.rmtree(scratch, ignore_errors=True)


def _make_room(folder: Path, size: int) -> None:
    """Keep the folder within its bounds with one more entry. Weighing a full one is slow, so it is rare."""
    if _room.get(folder, 0) < size or len(_names(folder)) > MOST_ENTRIES:
        kept = _prune(folder, MOST_ENTRIES - MOST_ENTRIES // 16 - 1, MOST_BYTES - MOST_BYTES // 16 - size)
        _room[folder] = min(MOST_BYTES - kept, MOST_BYTES // 16)
    _room[folder] -= size


def _prune(folder: Path, most_entries: int, most_bytes: int = 0) -> int:
    """Remove the entries used longest ago, and what killed processes left. Return the bytes that remain."""
    newest_first = sorted(_entries(folder), key=lambda entry: -entry[1].st_mtime_ns)
    kept = total = 0
    for count, (path, status) in enumerate(newest_first, 1):
        total += status.st_size
        if count > most_entries or total > most_bytes:
            _remove(path)
        else:
            kept = total
    for name in _names(folder, _SCRATCH):
        with suppress(OSError):
            if time.time() - (folder / name).stat().st_mtime > _ABANDONED_SECONDS:
                shutil.rmtree(folder / name)
    return kept


def _entries(folder: Path) -> list[tuple[Path, os.stat_result]]:
    entries = []
    for name in filter(_ENTRY.fullmatch, _names(folder)):
        with suppress(OSError):  # Another process may remove it at any time.
            entries.append((path := folder / name, path.stat()))
    return entries


def _names(folder: Path, prefix: str = "") -> list[str]:
    try:
        return sorted(name for name in os.listdir(folder) if name.startswith(prefix))
    except OSError:
        return []


def _remove(path: Path) -> None:
    with suppress(OSError):
        path.unlink()
