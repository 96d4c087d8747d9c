"""The plots of a page as PNG images. They take most of the time of a fit."""

import base64
import io
from collections.abc import Callable

import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.image import imsave
from numpy.typing import NDArray

Draw = Callable[[Axes], object]

_INCHES = (5.4, 3.9)
_DPI = 130
_USUAL_MARGINS = {"left": 0.155, "right": 0.935, "bottom": 0.185, "top": 0.97}
_RIM = 8  # Pixels. That is more than the gap between an axis's ticks and its label.
_WHITE = 255
_COMPRESSION = 3  # Of 9. Faster than the default, for a somewhat larger file.


def _pixels(draw: Draw, *, fit_margins: bool) -> NDArray[np.uint8]:
    """Shape (height, width, 4)."""
    if fit_margins:
        figure = Figure(figsize=_INCHES, dpi=_DPI, facecolor="white", layout="constrained")
    else:
        figure = Figure(figsize=_INCHES, dpi=_DPI, facecolor="white")
        figure.subplots_adjust(**_USUAL_MARGINS)
    draw(figure.add_subplot())
    canvas = FigureCanvasAgg(figure)
    canvas.draw()  # type: ignore[no-untyped-call]
    return np.asarray(canvas.buffer_rgba())  # type: ignore[no-untyped-call]


def picture(draw: Draw) -> str:
    """A PNG in base 64. Fitting the margins doubles the time, so that is done only if something reaches the rim."""
    pixels = _pixels(draw, fit_margins=False)
    rim = (pixels[:_RIM], pixels[-_RIM:], pixels[:, :_RIM], pixels[:, -_RIM:])
    if any((side != _WHITE).any() for side in rim):
        pixels = _pixels(draw, fit_margins=True)
    image = io.BytesIO()
    imsave(image, pixels, format="png", pil_kwargs={"compress_level": _COMPRESSION})
    return base64.b64encode(image.getvalue()).decode()
