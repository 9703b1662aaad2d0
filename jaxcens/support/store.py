"""The cache on disk: files that are found by a key, private to the user, and bounded in size.

They hold code that will be run, so none is read that someone else could have written. Any fault costs only time.
"""

import hashlib
import os
import stat
import time
import zlib
from contextlib import suppress
from pathlib import Path

from jaxcens.support.errors import warn
from jaxcens.support.textfile import new_private_file

MOST_BYTES = 2**29
_SUFFIX = ".kernel"
_DRAFT = ".kernel-draft"
_SECONDS_TO_ABANDON_A_DRAFT = 3600
_warned: set[Path] = set()


def folder() -> Path | None:
    """None if the cache is turned off."""
    chosen = os.environ.get("JAXCENS_CACHE", "").strip()
    if chosen.lower() == "off":
        return None
    if chosen:
        return Path(os.path.expanduser(chosen))
    import platformdirs

    return platformdirs.user_cache_path("jaxcens", appauthor=False)


def _is_private(found: os.stat_result) -> bool:
    """Windows has no such modes. There the user's own cache folder is private by its access list."""
    return not hasattr(os, "geteuid") or (
        found.st_uid == os.geteuid() and not found.st_mode & (stat.S_IWGRP | stat.S_IWOTH)
    )


def objection(place: Path) -> str | None:
    """Why this folder is not used, if it exists."""
    with suppress(OSError):
        if not _is_private(place.stat()):
            return "others can write to it. Make it your own with chmod 700, or set JAXCENS_CACHE to another folder."
    return None


def usable_folder() -> Path | None:
    if (place := folder()) is None or (reason := objection(place)) is None:
        return place
    if place not in _warned:
        _warned.add(place)
        warn(f"the cache {place} is not used, because {reason}")
    return None


def _seal(key: str, packed: bytes) -> bytes:
    return hashlib.sha256(key.encode() + packed).digest()


def has(place: Path, key: str) -> bool:
    return os.path.exists(place / f"{key}{_SUFFIX}")


def read(place: Path, key: str) -> bytes | None:
    path = place / f"{key}{_SUFFIX}"
    try:
        with open(path, "rb") as file:
            # Asked of the open file, so that nobody can swap it or its folder after the check.
            if not _is_private(os.fstat(file.fileno())):
                return None
            seal, packed = file.read(hashlib.sha256().digest_size), file.read()
    except OSError:
        return None
    with suppress(OSError):
        os.utime(path)
    return zlib.decompress(packed) if seal == _seal(key, packed) else None


def write(place: Path, key: str, content: bytes) -> None:
    packed = zlib.compress(content, 1)
    with suppress(OSError):
        place.mkdir(mode=0o700, parents=True, exist_ok=True)
        draft = new_private_file(place, _DRAFT)
        try:
            draft.write_bytes(_seal(key, packed) + packed)
            os.replace(draft, place / f"{key}{_SUFFIX}")
        finally:
            draft.unlink(missing_ok=True)
        shrink(place, MOST_BYTES)


def entries(place: Path, suffix: str = _SUFFIX) -> list[tuple[Path, os.stat_result]]:
    """The most recently used first."""
    found = []
    with suppress(OSError):
        for path in place.glob("*" + suffix):
            with suppress(OSError):  # another process may have removed it
                found.append((path, path.stat()))
    return sorted(found, key=lambda entry: -entry[1].st_mtime)


def shrink(place: Path, most_bytes: int) -> None:
    """Remove the entries that have been unused for longest. Other files in the folder are left alone."""
    unwanted = [
        path for path, found in entries(place, _DRAFT) if time.time() - found.st_mtime > _SECONDS_TO_ABANDON_A_DRAFT
    ]
    for path, found in entries(place):
        most_bytes -= max(found.st_size, 1)
        unwanted += [path] * (most_bytes < 0)
    for path in unwanted:
        with suppress(OSError):
            path.unlink()
