"""The demo with OTSeg's two parts: visual prompts and the Sinkhorn-attention decoder.

python scripts/train.py --config configs/demo_otseg.py
"""

from ml_collections import ConfigDict

from zegot_jax import load_config


def get_config() -> ConfigDict:
    config = load_config("otseg:demo")
    demo = load_config("demo")
    config.data.name = demo.data.name
    config.total_steps = demo.total_steps
    config.model.alignment = "identity"  # so short a run cannot learn Q from scratch
    config.optimizer.learning_rate = 2e-2
    config.optimizer.decoder_rate_factor = 0.3
    config.optimizer.text_rate_factor = 0.1
    return config
