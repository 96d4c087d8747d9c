import base64
import io
import os

import numpy as np
import pytest
from matplotlib.image import imread

from demfit.report.pictures import pictures, png


def filled(colour):
    return lambda ax: ax.set_facecolor(colour)


def centre(picture):
    pixels = imread(io.BytesIO(base64.b64decode(picture)))
    return pixels[len(pixels) // 2, pixels.shape[1] // 2, :3].tolist()


def test_plots_keep_their_order_when_a_helper_dies(monkeypatch):
    monkeypatch.setenv("DEMFIT_THREADS", "2")
    parent = os.getpid()

    def deadly(ax):
        if os.getpid() != parent:
            os._exit(9)
        ax.set_facecolor("black")

    found = pictures([filled("red"), filled("blue"), filled("white"), deadly])
    assert [centre(picture) for picture in found] == [[1, 0, 0], [0, 0, 1], [1, 1, 1], [0, 0, 0]]
    with pytest.raises(ZeroDivisionError):
        pictures([filled("red"), lambda ax: 1 / 0])


@pytest.mark.parametrize("label", ["1", "a label that is far too long for the usual margin"])
def test_the_axis_label_is_in_the_picture(label):
    def draw(ax):
        ax.set_yticks([0.5], [label])
        ax.set_ylabel("IIIIII", color="red")

    assert np.all(imread(io.BytesIO(png(draw)))[..., :3] == [1, 0, 0], axis=2).any()
