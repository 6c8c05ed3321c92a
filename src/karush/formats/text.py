"""Text files as they come: in any usual encoding, with any line ends."""

from collections.abc import Iterator

from karush.formats.files import FilePath, FormatError, gunzipped, stored_bytes

_BLOCK = 1 << 20
# Tried in turn, after any byte order mark. Latin-1 reads all bytes and keeps names apart, so the
# decoder never goes on to guess, which it would do with whatever detector is installed.
_ENCODINGS = "utf-8", "windows-1252", "latin-1"


def read_text(path: FilePath) -> str:
    """The text of a plain or gzipped file, with \\n for each line end."""
    return decoded(bytes(gunzipped(path, stored_bytes(path))), path)


def decoded(data: bytes, path: FilePath) -> str:
    from bs4.dammit import UnicodeDammit

    if not data.strip(b"\xef\xbb\xbf\xfe\xff\0"):  # The decoder takes an empty text for a failure.
        return ""
    text = UnicodeDammit(data, user_encodings=_ENCODINGS).unicode_markup or ""
    if "\0" in text[:4]:
        cause = "this is binary, or UTF-16 or UTF-32 that is cut off or has no byte order mark"
        raise FormatError(path, 1, cause)
    text = text.lstrip("\ufeff").replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    body, _, rest = text.partition("\x1a")  # DOS ends a file with Ctrl-Z.
    return text if rest.strip("\x1a\0 \t\n") else body


def lines_of(text: str) -> Iterator[str]:
    """The lines, split a block at a time, as a list of them all takes many times the memory."""
    start, end = 0, len(text) - 1 if text.endswith("\n") else len(text)
    while (stop := text.find("\n", start + _BLOCK, end)) >= 0:
        yield from text[start:stop].split("\n")
        start = stop + 1
    yield from text[start:end].split("\n")


def quoted(text: str) -> str:
    return repr(text if len(text) <= 40 else text[:40] + "…")
