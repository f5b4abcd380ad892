"""Zip archives and folders of downloads. No archive is unpacked to disk, so its names reach no folder."""

import io
import os
import re
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from peerwatt.errors import InputError
from peerwatt.files.text import MEGABYTE, Source, decode, unpacked

MAX_ENTRIES = 1_000
MAX_FOLDER_FILES = 200_000
MAX_UNPACKED_BYTES = 500 * MEGABYTE

_DIRECTORY_ENTRY = b"PK\x01\x02"
_ENTRIES_IN_A_WORKBOOK = 30
_CLUTTER = re.compile(r"(^|/)(__MACOSX/|\.[^./]|~\$|thumbs\.db$|desktop\.ini$)|/$", re.IGNORECASE)
_NO_TABLE = re.compile(
    r"\.(pdf|html?|png|jpe?g|gif|svg|docx?|rtf|md|xslt?|xsd|css|ini|log|part|crdownload)$"
    r"|(^|/)(licen[cs]e(\.txt)?|(manifest|metadata|datapackage)\.(json|xml|txt))$"
    r"|(^|/)(read|lisez|lees|lies)[ _-]?m[^/]*$",
    re.IGNORECASE,
)


class ZipArchive:
    """The files in a zip archive. The limits are checked before anything is unpacked."""

    def __init__(self, source: Source) -> None:
        self._source = source
        with _unpacking(source.path):
            self._zip = zipfile.ZipFile(io.BytesIO(source.data))
        entries = self._zip.infolist()
        if len(entries) > MAX_ENTRIES:
            raise _too_many(source.path)
        entries = [entry for entry in entries if not _CLUTTER.search(entry.filename)]
        self.left_out = [entry.filename for entry in entries if _NO_TABLE.search(entry.filename)]
        self._entries = [entry for entry in entries if not _NO_TABLE.search(entry.filename)]
        self._size = 0
        self._count(sum(entry.file_size for entry in self._entries))
        self.paths = [source.path / _plain_name(entry.filename) for entry in self._entries]
        if not self.paths:
            raise InputError("is a zip archive with no table in it", source.path)
        if len(set(self.paths)) < len(self.paths):
            raise InputError("holds two files with one name: unpack it", source.path)

    def sources(self) -> Iterator[Source]:
        """Each file in turn."""
        for path, entry in zip(self.paths, self._entries, strict=True):
            if entry.flag_bits & 1:
                raise InputError("is protected by a password: unpack it first", path)
            # With other methods, zipfile unpacks a whole block before it looks at the declared size.
            if entry.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
                raise InputError("is packed by an unusual method: unpack it first", path)
            with _unpacking(path), self._zip.open(entry) as file:
                data = file.read(entry.file_size + 1)
            packed, data = len(data), unpacked(path, data, MAX_UNPACKED_BYTES)
            self._count(len(data) - packed)
            source = decode(path, data, self._source.spelling)
            if is_archive(source):
                raise InputError("is a zip archive inside another: unpack the outer one first", path)
            if source.encoding is None:  # A workbook is packed a second time.
                with _unpacking(path):
                    self._count(sum(one.file_size for one in zipfile.ZipFile(io.BytesIO(data)).infolist()))
            yield source

    def _count(self, size: int) -> None:
        self._size += size
        if self._size > MAX_UNPACKED_BYTES:
            cause = f"unpacks to more than the limit of {MAX_UNPACKED_BYTES // MEGABYTE} MB"
            raise InputError(cause, self._source.path)


def list_folder(folder: Path) -> tuple[list[Path], list[str]]:
    """The files in and below a folder, and the names of the documents and pictures that are left out."""

    def refuse(error: OSError) -> None:
        raise InputError(f"cannot be read: {error.strerror}", error.filename)

    names: list[str] = []
    for parent, folders, files in os.walk(folder, onerror=refuse):
        folders[:] = [name for name in folders if not name.startswith(".")]
        names += (Path(parent, name).relative_to(folder).as_posix() for name in files)
        if len(names) > MAX_FOLDER_FILES:
            raise InputError(f"is past the limit of {MAX_FOLDER_FILES:,} files in a folder", folder)
    names = sorted(name for name in names if not _CLUTTER.search(name))
    # Opening a pipe would wait for ever.
    paths = {
        folder / name: name for name in names if not (_NO_TABLE.search(name) or (folder / name).is_fifo())
    }
    if not paths:
        raise InputError("is a folder with no table in it", folder)
    return list(paths), [name for name in names if folder / name not in paths]


def is_archive(source: Source) -> bool:
    """Whether a file is a zip archive, other than the kind that a workbook is."""
    if source.encoding is not None:
        return False
    # Listing millions of entries would take minutes, and counting their marks does not.
    if source.data.count(_DIRECTORY_ENTRY) > MAX_ENTRIES * _ENTRIES_IN_A_WORKBOOK:
        raise _too_many(source.path)
    with _unpacking(source.path):
        names = zipfile.ZipFile(io.BytesIO(source.data)).namelist()
    return "[Content_Types].xml" not in names and "mimetype" not in names


def _too_many(path: Path) -> InputError:
    return InputError(f"is past the limit of {MAX_ENTRIES:,} files in a zip archive", path)


def _plain_name(name: str) -> str:
    """An entry's name as a relative path that is safe to print."""
    parts = re.split(r"[/\\]", "".join(letter for letter in name if letter.isprintable()))
    return "/".join(part for part in parts if part.strip(".")) or "unnamed"


@contextmanager
def _unpacking(path: Path) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except Exception as error:  # A damaged archive raises almost anything from zipfile, zlib or struct.
        raise InputError("is not a readable .xlsx workbook or zip archive", path) from error
