import base64
import io
import os

import numpy as np
import pytest
from matplotlib.image import imread

from demfit.report import contents
from demfit.report.pictures import pictures, png


def filled(colour):
    return lambda ax: ax.set_facecolor(colour)


def centre(picture):
    pixels = imread(io.BytesIO(base64.b64decode(picture)))
    return pixels[len(pixels) // 2, pixels.shape[1] // 2, :3].tolist()


def test_plots_keep_their_order_when_a_helper_dies(monkeypatch):
    monkeypatch.setenv("DEMFIT_THREADS", "2")
    parent = os.getpid()

    def deadly(colour):
        return lambda ax: ax.set_facecolor(colour) if os.getpid() == parent else os._exit(9)

    found = pictures([deadly("red"), deadly("blue"), deadly("white"), filled("black")])
    assert [centre(picture) for picture in found] == [[1, 0, 0], [0, 0, 1], [1, 1, 1], [0, 0, 0]]
    with pytest.raises(ZeroDivisionError):
        pictures([filled("red"), lambda ax: 1 / 0])


@pytest.mark.parametrize("label", ["1", "a label that is far too long for the usual margin"])
def test_the_axis_label_is_in_the_picture(label):
    def draw(ax):
        ax.set_yticks([0.5], [label])
        ax.set_ylabel("IIIIII", color="red")

    assert np.all(imread(io.BytesIO(png(draw)))[..., :3] == [1, 0, 0], axis=2).any()


def test_a_fits_page_is_the_same_from_the_helper_and_without_it(cli, tmp_path, monkeypatch):
    cli("sample", "--rounds", 2, "--shots", 1000, "--out", tmp_path)
    here = os.getpid()
    made_here = []
    make = contents.page

    def fitted_page(threads, dies=False):
        def page(*arguments):
            if dies and os.getpid() != here:
                os._exit(9)
            made_here.append(threads)  # A helper's copy of this list is lost.
            return make(*arguments)

        monkeypatch.setenv("DEMFIT_THREADS", str(threads))
        monkeypatch.setattr(contents, "page", page)
        cli(
            "fit", "--circuit", tmp_path / "circuit.stim", "--dets", tmp_path / "detection_events.b8", "--out", tmp_path
        )
        return (tmp_path / "report.html").read_text()

    assert fitted_page(1) == fitted_page(2) == fitted_page(3, dies=True)
    assert made_here == [1, 3]
