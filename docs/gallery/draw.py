"""Redraw the gallery's pictures by running its pages: `python docs/gallery/draw.py [NAME ...]`."""

import contextlib
import re
import sys
import tempfile
from pathlib import Path

from PIL import Image

GALLERY = Path(__file__).resolve().parent


def draw(name):
    page = (GALLERY / f"{name}.md").read_text(encoding="utf-8")
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        exec("".join(re.findall(r"```python\n(.*?)```", page, re.S)), {})
        with Image.open(f"{name}.png") as picture:  # A palette makes the file much smaller.
            small = picture.convert("RGB").quantize(128, Image.Quantize.MAXCOVERAGE)
    small.save(GALLERY / f"{name}.png", optimize=True)


if __name__ == "__main__":
    pages = sorted(page.stem for page in GALLERY.glob("*.md") if page.stem != "README")
    for name in sys.argv[1:] or pages:
        draw(name)
