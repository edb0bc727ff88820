"""Write files atomically, and record their checksums so that later damage is noticed.

Each directory of results has a ``checksums.json`` with the SHA-256 of the files in it. Releases
before 0.3.0 wrote none.
"""

from __future__ import annotations

import hashlib
import json
import os
import uuid
from functools import lru_cache
from pathlib import Path

from pypsa_prosumer.errors import InputError

CHECKSUMS = "checksums.json"
PARTIAL = ".pypsa-prosumer-partial"


def write_atomically(path: Path, data: bytes) -> None:
    """Write the whole file or leave the old one, whatever stops the process."""
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f".{uuid.uuid4().hex}{PARTIAL}")
    try:
        with partial.open("wb") as file:
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(path)) from error
    finally:
        partial.unlink(missing_ok=True)


def write(path: Path, data: bytes) -> None:
    """Write a file of results atomically, and record its checksum."""
    # In this order, a process that stops half way never leaves a checksum of other contents.
    _record(path, None)
    write_atomically(path, data)
    _record(path, _checksum(path, data))


def remove(path: Path) -> None:
    """Delete a file of results, if it exists, and its checksum."""
    _record(path, None)
    path.unlink(missing_ok=True)


def recorded(directory: Path) -> dict[str, str]:
    """Return the recorded checksums of a directory's files, by file name."""
    path = directory / CHECKSUMS
    try:
        return dict(json.loads(path.read_bytes()).items())
    except (FileNotFoundError, NotADirectoryError):
        return {}
    except (ValueError, AttributeError) as error:
        raise InputError(
            f"{path} is damaged. Restore it, or delete it to use the files beside it with fewer "
            "checks."
        ) from error


def has_changed(path: Path) -> bool:
    """Return whether a file with a recorded checksum is missing or has other contents."""
    expected = recorded(path.parent).get(path.name)
    if expected is None:
        return False
    return not path.is_file() or _checksum_on_disk(path, file_state(path)) != expected


def file_state(path: Path) -> tuple[int, ...]:
    """Return numbers that change whenever the file does, to key a cache."""
    stat = path.stat()
    return stat.st_ino, stat.st_size, stat.st_mtime_ns, stat.st_ctime_ns


@lru_cache(4096)  # A study verifies all its runs each time that one of them gets further.
def _checksum_on_disk(path: Path, _state: object) -> str:
    return _checksum(path, path.read_bytes())


def _checksum(path: Path, data: bytes) -> str:
    if path.suffix in (".csv", ".txt"):  # Git may change the line endings of a stored study.
        data = data.replace(b"\r\n", b"\n")
    return hashlib.sha256(data).hexdigest()


def _record(path: Path, checksum: str | None) -> None:
    old = recorded(path.parent)
    new = {name: value for name, value in old.items() if name != path.name}
    new |= {path.name: checksum} if checksum else {}
    if new and new != old:
        text = json.dumps(new, indent=2, sort_keys=True) + "\n"
        write_atomically(path.with_name(CHECKSUMS), text.encode())
    elif old and not new:
        path.with_name(CHECKSUMS).unlink()
