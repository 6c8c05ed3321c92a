"""What the notebooks share: small pictures, and a slider that steps through iterations."""

import base64
import io
from collections.abc import Callable, Iterable
from typing import TypeVar

import matplotlib.pyplot as plt
from IPython.display import display
from matplotlib.figure import Figure
from PIL import Image

Frame = TypeVar("Frame")

_DOTS_PER_INCH = 80
_COLOURS = 64

# With scripts stripped, as on a code host, the last frame stays in view.
_SLIDER = """<div>{images}<label>{label} <input type="range" min="0" max="{last}" value="{last}"
style="width: 50%; vertical-align: middle" oninput="this.closest('div').querySelectorAll('img')
.forEach((image, k) => image.style.display = k == this.value ? 'block' : 'none')"></label></div>"""
_FRAME = '<img alt="{label}" style="display: {}; max-width: 100%" src="data:image/png;base64,{}">'


def _png(figure: Figure) -> str:
    """The figure in base64. A palette makes it a third of the size."""
    whole, small = io.BytesIO(), io.BytesIO()
    figure.savefig(whole, format="png", dpi=_DOTS_PER_INCH)
    plt.close(figure)
    image = Image.open(whole).convert("RGB").quantize(_COLOURS, Image.Quantize.FASTOCTREE)
    image.save(small, "png", optimize=True)
    return base64.b64encode(small.getvalue()).decode()


def show(figure: Figure) -> None:
    """Display the figure, and close it."""
    display({"image/png": _png(figure)}, raw=True)


def slider(draw: Callable[[Frame], Figure], frames: Iterable[Frame], label: str = "step") -> None:
    """Display `draw(frame)` for each frame, under a slider that needs no running kernel."""
    *earlier, last = (_png(draw(frame)) for frame in frames)
    images = [_FRAME.format("none", png, label=label) for png in earlier]
    images.append(_FRAME.format("block", last, label=label))
    html = _SLIDER.format(images="".join(images), label=label, last=len(earlier))
    display({"text/html": html, "image/png": last}, raw=True)
