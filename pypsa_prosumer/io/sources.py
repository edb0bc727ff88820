"""From a path to the files that it stands for: one, those of a pattern, or those in an archive."""

import fnmatch
import glob
import gzip
import io
import re
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

from pypsa_prosumer.errors import InputError
from pypsa_prosumer.io import cells
from pypsa_prosumer.io.labels import suggestion

PACKED = (".zip", ".gz")
SUFFIXES = (*cells.SUFFIXES, ".json", *PACKED)
MAX_FILES = 20_000  # NEMWEB's archives hold a file for every five minutes.
MAX_SET = 4  # A pattern's files may together hold this many times the limits of one.
_DEEPEST = 3
_DAMAGE = (zipfile.BadZipFile, zlib.error, EOFError, OSError, ValueError, RuntimeError)
_REFERENCE = re.compile(
    rf"(.+?(?:\.(?:{'|'.join(s[1:] for s in SUFFIXES)})|\*))\s*(?:#(.*))?", re.I
)


def split_reference(text: str) -> tuple[str, str | None] | None:
    """Return the path and what follows its #, if the text names a file of series.

    Examples
    --------
    >>> split_reference("NEM12#7#MDP.zip#E1"), split_reference("all.zip#jan.csv#NSW")
    (('NEM12#7#MDP.zip', 'E1'), ('all.zip/jan.csv', 'NSW'))
    """
    if not (match := _REFERENCE.fullmatch(text)):
        return None
    path, wanted = match[1], (match[2] or "").strip()
    if path.lower().endswith(".zip") and (member := split_reference(wanted)):
        return f"{path}/{member[0]}", member[1]
    return path, wanted or None


def find_files(path: Path) -> tuple[list[Path], str | None]:
    """Return the files on disk that a path names, and the members that it names inside them."""
    try:
        if path.exists():
            return [path], None
        members = None
        for parent in path.parents:
            if parent.suffix.lower() == ".zip" and not parent.is_dir():
                path, members = parent, path.relative_to(parent).as_posix()
        # The part that exists is no pattern, even if it holds brackets.
        root = next(parent for parent in (path, *path.parents) if parent.exists())
        names = glob.glob(str(path.relative_to(root)), root_dir=root, recursive=True)  # noqa: PTH207
        found = [root] if root == path else sorted(root / name for name in names)
        return [file for file in found if file.is_file()], members
    except (OSError, ValueError, StopIteration):
        return [], None


def open_files(path: Path) -> Iterator[tuple[str, bytes]]:
    """Yield the name and content of each file that a path stands for."""
    files, members = find_files(path)
    if not files:
        raise InputError(f"There is no file {path}. Check the path.")
    if files[0].is_dir():
        raise InputError(f"{path} is a folder. Name a file, or a pattern such as {path}/*.csv.")
    total = 0
    for file in files:
        for name, data in _Archive(file).unpack(str(file), cells.read_bytes(file), members):
            total += len(data)
            cells.check_size(path, total, MAX_SET)
            yield name, data


class _Archive:
    """Unpacks one file on disk. The limits apply to all that comes out of it together."""

    def __init__(self, path: Path) -> None:
        self._path, self._size, self._files = path, 0, 0

    def unpack(
        self, name: str, data: bytes, members: str | None = None, depth: int = 0
    ) -> Iterator[tuple[str, bytes]]:
        is_zip = data.startswith((b"PK\x03\x04", b"PK\x05\x06"))
        if not is_zip and not data.startswith(b"\x1f\x8b"):
            yield name, data
            return
        if depth > _DEEPEST:
            raise InputError(f"{name} is an archive within too many others. Unpack them first.")
        try:
            if not is_zip:
                yield from self.unpack(name, self._gunzip(data), None, depth + 1)
                return
            with zipfile.ZipFile(io.BytesIO(data)) as archive:
                if "[Content_Types].xml" in archive.namelist():  # a workbook
                    if depth:
                        self._count(sum(member.file_size for member in archive.infolist()))
                    yield name, data
                    return
                chosen = _tables(name, archive, members)
                self._count(sum(member.file_size for member in chosen), len(chosen))
                for member in chosen:
                    with archive.open(member) as file:
                        content = file.read(member.file_size + 1)  # Its stated size may be a lie.
                    yield from self.unpack(f"{name}/{member.filename}", content, None, depth + 1)
        except InputError:
            raise
        except _DAMAGE as error:
            raise InputError(
                f"{name} is damaged or cut short, or has a password. Download or save it again."
            ) from error

    def _gunzip(self, data: bytes) -> bytes:
        with gzip.open(io.BytesIO(data)) as file:
            while piece := file.read(1 << 20):  # Measure it before any of it is kept.
                self._count(len(piece))
        return gzip.decompress(data)

    def _count(self, size: int, files: int = 0) -> None:
        self._size, self._files = self._size + size, self._files + files
        cells.check_size(f"{self._path}, unpacked,", self._size)
        if self._files > MAX_FILES:
            raise InputError(
                f"{self._path} holds more than the limit of {MAX_FILES:,} files. Choose some, as "
                f"in {self._path.name}/*202401*."
            )


def _tables(name: str, archive: zipfile.ZipFile, pattern: str | None) -> list[zipfile.ZipInfo]:
    """Return the members that are asked for, or else all but an archive's notes."""
    paths = {member: PurePosixPath(member.filename.lower()) for member in archive.infolist()}
    files = [
        member
        for member, path in paths.items()
        if path.name and not member.is_dir() and "__macosx" not in path.parts
        if not path.name.startswith((".", "readme", "licen"))
    ]
    if pattern:
        wanted = pattern.lower()
        chosen = [
            member
            for member in files
            for text in {str(paths[member]), paths[member].name}
            if text == wanted or fnmatch.fnmatchcase(text, wanted)
        ]
        if not chosen:
            hint = suggestion(pattern, [member.filename for member in files])
            raise InputError(f"{name} holds no file {pattern}. {hint}")
    else:
        chosen = [m for m in files if paths[m].suffix in set(SUFFIXES) - {".txt", ".json"}]
        chosen = chosen or [m for m in files if paths[m].suffix != ".pdf"]
    if not chosen:
        raise InputError(f"{name} holds no table. Give an archive of .csv or .xlsx files.")
    for member in chosen:
        # The other methods cannot be stopped at a size.
        if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
            raise InputError(f"{name} is packed by another method than deflate. Unpack it first.")
    return sorted(set(chosen), key=lambda member: (member.filename, member.header_offset))
