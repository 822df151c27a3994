"""PASCAL VOC 2012 with its background scored: 16 seen classes, the background among them, and 5 unseen.

python scripts/train.py --config configs/voc21.py --config.data.root=VOCdevkit/VOC2012
"""

from ml_collections import ConfigDict

from zegot_jax import load_config


def get_config(variant: str = "") -> ConfigDict:
    config = load_config(f"voc:{variant}")
    config.data.name = "voc21"
    return config
