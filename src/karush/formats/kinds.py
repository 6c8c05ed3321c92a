"""Tell a text file's format by how it opens, so that a wrong reader can name it."""

import re

from karush.formats.files import FilePath, FormatError

_OPENING = 1 << 16  # Characters, which leave room for long comments.
# For each: the pattern of its opening, and what to tell a user who gave it to another reader.
_FORMATS = {
    "mat": (r"MATLAB \d", "a MATLAB file; read it with karush.read_mat, or name it .mat"),
    "lp": (
        r"(\s*+\\.*+\n)*+\s*(?i:m(in|ax)(imi[sz]e|imum)?)(\s|$)",
        "CPLEX's LP format; read it with karush.read_lp, or name it .lp",
    ),
    "mps": (
        r"(\s*+\*.*+\n)*+\s*(NAME|ROWS|OBJSENSE)(\s|$)",
        "the MPS format; read it with karush.read_qps, or name it .mps",
    ),
    "nl": (r"[gb]\d+( +-?\d+)+\s", "AMPL's .nl format; name it .nl, and give it to `karush solve`"),
    "lp_solve": (
        r"\s*(/\*[^*]*\*/\s*)*(?i:m(in|ax)(imi[sz]e)?):",
        "lp_solve's format; save it as MPS",
    ),
    "json": (r'\s*\{\s*"', "JSON, which karush does not read as a problem; save it as MPS"),
    "xml": (r"\s*<(\?xml|osil|!DOCTYPE|html)", "XML or HTML; save the problem as MPS"),
    "zip": (r"PK\x03\x04", "a zip archive; unpack it first"),
    "bzip2": (r"BZh\d1AY", "a bzip2 archive; unpack it first"),
}


def refuse_other_formats(text: str, path: FilePath, expected: str) -> None:
    for name, (opening, advice) in _FORMATS.items():
        if name != expected and re.match(opening, text[:_OPENING]):
            raise FormatError(path, 1, f"this is {advice}")
