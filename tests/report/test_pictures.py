import base64
import io

import numpy as np
import pytest
from matplotlib.image import imread

from demfit.report.page import picture


@pytest.mark.parametrize("label", ["1", "a label that is far too long for the usual margin"])
def test_the_axis_label_is_in_the_picture(label):
    def draw(ax):
        ax.set_yticks([0.5], [label])
        ax.set_ylabel("IIIIII", color="red")

    assert np.all(imread(io.BytesIO(base64.b64decode(picture(draw))))[..., :3] == [1, 0, 0], axis=2).any()
