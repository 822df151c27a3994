"""Draws `images/mpot.png`: one class's prompts on one photo, without and with MPOT.

python docs/draw_mpot.py RUN PHOTO CLASS
"""

import sys
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from PIL import Image, ImageOps

from zegot_jax import Segmenter


def draw(run: str, photo: str, name: str) -> Figure:
    segmenter = Segmenter.load(run)
    pixels = np.asarray(ImageOps.fit(Image.open(photo).convert("RGB"), (segmenter.crop_size,) * 2))
    outputs, index = segmenter.outputs_fn()(pixels), segmenter.classes.index(name)
    scores, plan = np.asarray(outputs.scores[-1, index]), np.asarray(outputs.plans[-1, index])
    rows = {"Without MPOT\nS": scores, "With MPOT\nM·N·T ⊙ S": plan.size * plan * scores}

    figure = Figure(figsize=(10, 3.6), layout="constrained", facecolor="white")
    grid = figure.add_gridspec(2, len(scores) + 1, width_ratios=[2] + [1] * len(scores))
    figure.add_subplot(grid[:, 0], xticks=[], yticks=[]).imshow(pixels)
    for row, (title, maps) in enumerate(rows.items()):
        axes = [figure.add_subplot(grid[row, 1 + prompt], xticks=[], yticks=[]) for prompt in range(len(maps))]
        for prompt, (axis, values) in enumerate(zip(axes, maps, strict=True), start=1):
            shown = axis.imshow(values.reshape(outputs.patches.shape[1:3]), vmin=maps.min(), vmax=maps.max())
            axis.set_title("" if row else f"“{name}”, prompt {prompt}", fontsize=10)
        axes[0].set_ylabel(title)
        figure.colorbar(shown, ax=axes, shrink=0.9)
    return figure


if __name__ == "__main__":
    draw(*sys.argv[1:]).savefig(Path(__file__).parent / "images" / "mpot.png", dpi=100)
