"""OTSeg on COCO-Stuff 164K.

python scripts/train.py --config configs/coco_stuff_otseg.py --config.data.root=coco_stuff164k
"""

from ml_collections import ConfigDict

from zegot_jax import load_config


def get_config() -> ConfigDict:
    config = load_config("otseg:coco_stuff")
    config.model.visual_prompts = 100
    return config
