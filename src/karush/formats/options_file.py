"""The command's TOML file of solver options."""

import re
import textwrap
import tomllib
from collections.abc import Collection
from typing import Any

from karush.formats.files import FilePath, FormatError
from karush.formats.text import lines_of, quoted, read_text

_NO_OPTIONS = "self", "qp", "nlp", "callback"  # The solvers' other parameters.
_PLACE = re.compile(r" \(at (?:line (\d+), column \d+|end of document)\)$")
_KEY = re.compile(r"""[ \t\[]*+("[^"]*+"|'[^']*+'|[\w-]++)[ \t]*+[=.\]]""")
# tomllib takes quadratic memory in a key's parts, and Python cannot print a very long integer.
_TOO_LONG = re.compile(r"(?:\.[^.,]++){50}|\b\w{200}")
_LONGEST_CAUSE = 300


class OptionsFile:
    """A checked file. `values` has each option by its name, with underscores for hyphens."""

    def __init__(self, path: FilePath) -> None:
        self._path, self._text = path, read_text(path)
        self.values: dict[str, Any] = {}
        for key, value in self._table().items():
            name = key.replace("-", "_")
            if isinstance(value, dict) or name in _NO_OPTIONS or not name.isidentifier():
                cause = f"{quoted(key)} is no option; write name = value, with no tables"
                raise FormatError(path, self._line_of(name), cause)
            if name in self.values:
                cause = f"{name} is given twice, once with - and once with _"
                raise FormatError(path, self._line_of(name), cause)
            self.values[name] = value

    def _table(self) -> dict[str, Any]:
        number = 1
        for number, line in enumerate(lines_of(self._text), 1):
            if _TOO_LONG.search(line.partition("#")[0]):
                raise FormatError(self._path, number, "a name or a value is too long")
        try:
            return tomllib.loads(self._text)
        except tomllib.TOMLDecodeError as error:
            if (place := _PLACE.search(str(error))) and place[1]:
                number = int(place[1])
            raise FormatError(self._path, number, _PLACE.sub("", str(error))) from None
        except RecursionError:
            brackets = [line.count("[") + line.count("{") for line in lines_of(self._text)]
            number = brackets.index(max(brackets)) + 1
            raise FormatError(self._path, number, "a value is nested too deeply") from None

    def _line_of(self, name: str) -> int:
        """The last line that starts with this key."""
        found = 1
        for number, line in enumerate(lines_of(self._text), 1):
            if (key := _KEY.match(line)) and key[1].strip("'\"").replace("-", "_") == name:
                found = number
        return found

    def placed(self, error: ValueError, overridden: Collection[str]) -> ValueError:
        """A solver's error, at the line of the first of these options that it names, if any."""
        if not isinstance(error, FormatError):
            cause = textwrap.shorten(str(error), _LONGEST_CAUSE, placeholder=" …")
            for word in re.findall(r"\w+", cause):
                if word in self.values and word not in overridden:
                    return FormatError(self._path, self._line_of(word), cause)
        return error
