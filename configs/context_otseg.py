"""OTSeg on PASCAL Context, with its authors' 59 classes.

python scripts/train.py --config configs/context_otseg.py --config.data.root=VOCdevkit/VOC2010
"""

from ml_collections import ConfigDict

from zegot_jax import load_config


def get_config() -> ConfigDict:
    config = load_config("otseg:context")
    config.data.background = False
    return config
