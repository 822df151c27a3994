"""One module for each data set. Each has `class_list(settings)` and `find(settings)`, which lists its raw files."""

from types import ModuleType

from zegot_jax.data.sources import ade20k, cityscapes, coco_stuff, collages, context, custom, demo, voc
from zegot_jax.errors import require_choice

_SOURCES = {
    "demo": demo,
    "collages": collages,
    "voc": voc,
    "voc21": voc,
    "context": context,
    "coco_stuff": coco_stuff,
    "ade20k": ade20k,
    "cityscapes": cityscapes,
    "custom": custom,
}


def source_of(name: str) -> ModuleType:
    require_choice("data.name", name, list(_SOURCES))
    return _SOURCES[name]
