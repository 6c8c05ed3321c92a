"""Text files as they come: gzipped or not, in any usual encoding, with any line ends."""

import codecs
import os
import re
import zlib
from pathlib import Path

FilePath = str | os.PathLike[str]

MOST_BYTES = 1 << 32  # What a gzipped file may expand to.
_CHUNK = 1 << 16
_LINE_END = re.compile(r"\r*\n|\r")


class FormatError(ValueError):
    """A fault in a file, at a line counted from 1."""

    def __init__(self, path: FilePath, line: int, cause: str) -> None:
        super().__init__(path, line, cause)
        self.line = line

    def __str__(self) -> str:
        return "{}, line {}: {}".format(*self.args)


def checked_path(path: FilePath) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"path must be a str or a path, not a {type(path).__name__}")
    return Path(path)


def _expand(path: FilePath, packed: bytes) -> bytearray:
    data = bytearray()
    while packed.strip(b"\0"):  # A gzip file may hold several members, and then padding.
        stream, at, fault = zlib.decompressobj(wbits=31), 0, None
        while not stream.eof and fault is None:
            try:
                data += stream.decompress(packed[at : at + _CHUNK])
            except zlib.error:
                fault = "the gzip data is damaged"
                continue
            at += _CHUNK
            if at >= len(packed) and not stream.eof:
                fault = "the gzip data is cut off"
            elif len(data) > MOST_BYTES:
                fault = f"the gzip data expands past {MOST_BYTES >> 30} GiB; unpack it first"
        if fault is not None:
            raise FormatError(path, data.count(b"\n") + 1, fault)
        packed = stream.unused_data + packed[at:]
    return data


def read_bytes(path: FilePath) -> bytes | bytearray:
    data = checked_path(path).read_bytes()
    return _expand(path, data) if data.startswith(b"\x1f\x8b") else data


def decode(data: bytes | bytearray) -> str:
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return data.decode("utf-16", errors="replace")
    data = data.removeprefix(codecs.BOM_UTF8)
    try:
        return data.decode()
    except UnicodeDecodeError:
        return data.decode("cp1252", errors="replace")


def split_lines(text: str) -> list[str]:
    lines = _LINE_END.split(text.rstrip("\x1a"))
    return lines[:-1] if len(lines) > 1 and not lines[-1] else lines
