"""Where the cache lives, and whether code found there can be trusted."""

import atexit
import os
import shutil
import stat
import tempfile
import warnings
from pathlib import Path

import platformdirs

from sparseauto.machine.system import forbids_code, is_private

# The version of the cache's layout. It also keeps our files apart from others in the same folder.
_LAYOUT = "kernels-v1"

_substitutes: dict[Path, Path] = {}


def configured() -> Path:
    """Return the folder that the user or the platform chose. It may not exist yet."""
    try:
        root = os.environ.get("SPARSEAUTO_CACHE_DIR") or platformdirs.user_cache_dir("sparseauto")
    except RuntimeError:  # There is no home; `writable` says so.
        root = "~"
    root = os.path.expanduser(root)
    return Path(root if root.startswith("~") else os.path.realpath(root), _LAYOUT)


def readable() -> list[Path]:
    """Return the folders that entries may be taken from."""
    folder = configured()
    found = [_substitutes[folder]] if folder in _substitutes and _substitutes[folder].is_dir() else []
    try:
        _check(folder)
    except OSError:
        return found
    return [*found, folder]


def writable() -> Path:
    """Return the folder for new entries, or raise OSError if it cannot be made or is not safe."""
    folder = configured()
    if folder in _substitutes:
        return substitute("it failed earlier")
    home = Path(os.path.realpath(os.path.expanduser("~")))
    if not folder.is_absolute() or (folder.is_relative_to(home) and not home.is_dir()):
        raise FileNotFoundError("there is no home folder")
    for level in (folder.parent, folder):
        level.mkdir(mode=0o700, parents=True, exist_ok=True)
    _check(folder)
    return folder


def substitute(reason: str) -> Path:
    """Return a private temporary folder that stands in for the configured one until the process ends."""
    folder = configured()
    if folder not in _substitutes:
        temporary = _temporary_folder()
        if _substitutes.setdefault(folder, temporary) is temporary:
            warnings.warn(
                f"sparseauto cannot use the cache folder {folder.parent} ({reason}), so kernels are kept "
                "only until this process ends: set SPARSEAUTO_CACHE_DIR to a private, writable folder",
                RuntimeWarning,
                stacklevel=2,
            )
    elif not _substitutes[folder].is_dir():  # A parent process has ended, or a cleaner has been.
        _substitutes[folder] = _temporary_folder()
    return _substitutes[folder]


def _check(folder: Path) -> None:
    if not folder.is_absolute() or not is_private(folder.stat()):
        raise PermissionError("other users can write to it")
    # Whoever can write to a folder above could swap ours for theirs, unless that folder is sticky.
    for parent in folder.parents:
        status = parent.stat()
        exposed = not is_private(status) if parent == folder.parent else status.st_mode & stat.S_IWOTH
        if exposed and not status.st_mode & stat.S_ISVTX:
            raise PermissionError(f"other users can write to {parent}")
    if forbids_code(folder):
        raise PermissionError("its file system is mounted noexec")


def _temporary_folder() -> Path:
    folder, owner = Path(tempfile.mkdtemp(prefix="sparseauto-")), os.getpid()

    @atexit.register
    def remove() -> None:
        if os.getpid() == owner:
            shutil.rmtree(folder, ignore_errors=True)

    return folder
