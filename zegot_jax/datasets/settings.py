"""The `data` section of a config, as plain typed fields."""

import dataclasses

from zegot_jax.images.photos import Rendering
from zegot_jax.images.scenes import checked_range

UNLABELLED_SPLIT = "unlabelled"  # training photos with no labels
WHOLE_FOLDER = "all"  # as `eval_split`: every photo of an export that has no val or test split


@dataclasses.dataclass(frozen=True)
class DataSettings:
    """`configs/base.py` explains each field."""

    name: str
    root: str = ""
    tfds_dir: str = ""
    unseen: tuple[str, ...] = ()
    undrawn: str = "unlisted"
    unseen_outlines: str = "complete"
    extra_photos: str = ""
    eval_split: str = "val"
    crop_size: int = 512  # or the guide's size, if that is larger
    scale_range: tuple[float, ...] = (0.5, 2.0)
    flip: bool = True
    colour_jitter: float = 1.0
    views: int = 0
    spread_views: bool = False
    workers: int = -1
    sbd_root: str = ""
    background: bool = True
    format: str = "auto"
    unlabelled: str = "background"
    val_share: float = 0.2
    bands: tuple[int, ...] = ()
    value_range: tuple[float, ...] = ()
    void_value: int = -1
    void_values: tuple[int | str, ...] = ()
    mask_values: tuple[int | str, ...] = ()
    palette: str = ""
    mask_orientation: str = "auto"
    shape_order: str = "file"
    empty_photos: str = "keep"
    rename: tuple[str, ...] = ()
    reader_revision: int = 2
    photo_scale: float = 0.0

    @property
    def rendering(self) -> Rendering:
        """The benchmarks, and the data of runs from before reader revision 4, are all plain photos."""
        has_scenes, is_today = self.reader_revision >= 4, self.reader_revision >= 5
        value_range = checked_range(self.value_range, "data.value_range")
        return Rendering(
            self.bands,
            value_range,
            stretches=has_scenes,
            reads_scenes=has_scenes,
            stretches_flat=is_today,
            refuses_stacks=is_today,
        )
