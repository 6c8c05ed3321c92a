"""A file's bytes, gzipped or not, within limits on their number."""

import gzip
import io
import os
import zlib
from pathlib import Path

from karush.model.capacity import check_memory

FilePath = str | os.PathLike[str]

# A gzip file may expand to this many bytes, or to this many times its size if that is more.
_ANY_EXPANSION = 16 << 20
GREATEST_RATIO = 100
_COPIES = 3  # A reader holds at least the bytes, their text, and what that states.
_CHUNK = 1 << 20


class FormatError(ValueError):
    """A fault in a file, at a line counted from 1, or at None in a file that has no lines."""

    def __init__(self, path: FilePath, line: int | None, cause: str) -> None:
        super().__init__(path, line, cause)

    def __str__(self) -> str:
        path, line, cause = self.args
        return f"{path}: {cause}" if line is None else f"{path}, line {line}: {cause}"


def checked_path(path: FilePath) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"path must be a str or a path, not a {type(path).__name__}")
    return Path(path)


def check_readable(path: FilePath, size: int) -> None:
    check_memory(str(path), _COPIES * size)


def stored_bytes(path: FilePath) -> bytearray:
    data = bytearray()
    with checked_path(path).open("rb") as file:
        check_readable(path, os.fstat(file.fileno()).st_size)
        while chunk := file.read(_CHUNK):  # A pipe has no size, and may have no end.
            data += chunk
            check_readable(path, len(data))
    return data


def gunzipped(path: FilePath, stored: bytearray, has_lines: bool = True) -> bytearray:
    """What a gzip file holds. Any other's bytes come back as they are."""
    if not stored.startswith(b"\x1f\x8b"):
        return stored
    data = bytearray()
    most = max(_ANY_EXPANSION, GREATEST_RATIO * len(stored))
    cause = (
        f"the gzip data expands past {most >> 20:,} MiB, the limit for a file of this size; "
        "unpack it first"
    )
    try:
        with gzip.GzipFile(fileobj=io.BytesIO(stored)) as stream:
            while len(data) <= most:
                if not (chunk := stream.read1(_CHUNK)):
                    return data
                data += chunk
                check_readable(path, len(data))
    except EOFError:
        cause = "the gzip data is cut off"
    except (gzip.BadGzipFile, zlib.error):
        cause = "the gzip data is damaged"
    raise FormatError(path, data.count(b"\n") + 1 if has_lines else None, cause)
