"""The plots of a page as PNG images. They take most of the time of a fit, so they are drawn on all cores."""

import base64
import io
import tempfile
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.image import imsave
from numpy.typing import NDArray

from demfit.support.forks import helpers, usable_cores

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


def png(draw: Draw) -> bytes:
    """Fitting the margins to the labels doubles the time. So that is done only if something reaches the rim."""
    pixels = _pixels(draw, fit_margins=False)
    rim = (pixels[:_RIM], pixels[-_RIM:], pixels[:, :_RIM], pixels[:, -_RIM:])
    if any((side != _WHITE).any() for side in rim):
        pixels = _pixels(draw, fit_margins=True)
    image = io.BytesIO()
    imsave(image, pixels, format="png", pil_kwargs={"compress_level": _COMPRESSION})
    return image.getvalue()


def pictures(plots: Sequence[Draw]) -> list[str]:
    """Each plot as a PNG in base 64. One that a helper fails to draw is drawn here, so that its error shows."""
    cores = max(1, min(usable_cores(), len(plots)))
    with tempfile.TemporaryDirectory() as scratch:
        paths = [Path(scratch, f"{number}.png") for number in range(len(plots))]

        def draw_share(_core: int) -> None:
            for plot, path in reversed(list(zip(plots, paths))):  # The slowest plots end the page.
                with suppress(FileExistsError):
                    path.with_suffix(".taken").touch(exist_ok=False)
                    unfinished = path.with_suffix(".part")
                    unfinished.write_bytes(png(plot))
                    unfinished.rename(path)

        with helpers(cores - 1, draw_share):
            draw_share(0)
        images = [path.read_bytes() if path.exists() else png(plot) for plot, path in zip(plots, paths)]
    return [base64.b64encode(image).decode() for image in images]
