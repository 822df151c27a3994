"""The demo's collages as a user would export them, with some items left without annotations."""

import numpy as np
from PIL import Image

from zegot_jax.classes import BACKGROUND
from zegot_jax.datasets import demo


def write_export(root, counts, unseen, clutter, absent):
    """`clutter` is in no class list, and `absent` in no photo. The val masks show the `unseen`, to score them by."""
    listed = [BACKGROUND, *(name for name in demo.CLASS_NAMES if name not in (*clutter, *absent))]
    all_values = np.array([listed.index(name) if name in listed else 0 for name in demo.CLASS_NAMES])
    for split, count in counts.items():
        with np.load(demo.ITEMS_FILE) as stored:
            photos, kinds = stored[f"{split}_photos"], stored[f"{split}_labels"]
        shown = ~np.isin(np.array(demo.CLASS_NAMES)[kinds], absent)
        items = demo.Items(photos[shown], kinds[shown])
        values = all_values * ~np.isin(demo.CLASS_NAMES, unseen) if split == "train" else all_values
        for kind in ("images", "masks"):
            (root / kind / split).mkdir(parents=True)
        for index in range(count):
            picture = demo.make_collage(items, np.random.default_rng([count, index]))
            mask = np.where(picture.labels < 0, 0, values[picture.labels]).astype(np.uint8)
            Image.fromarray(picture.image).save(root / "images" / split / f"{index}.png")
            Image.fromarray(mask).save(root / "masks" / split / f"{index}.png")
    (root / "classes.txt").write_text("\n".join(listed) + "\n")
    return root
