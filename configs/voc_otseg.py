"""OTSeg, ZegOT's successor, on PASCAL VOC 2012.

python scripts/train.py --config configs/voc_otseg.py --config.data.root=VOCdevkit/VOC2012
"""

from ml_collections import ConfigDict

from zegot_jax import load_config


def get_config() -> ConfigDict:
    config = load_config("otseg:voc")
    config.model.num_prompts = 6
    return config
