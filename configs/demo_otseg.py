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
    # This CLIP has read few words. With hand-written prompts, an unseen class is often lost before self-training.
    config.model.prompts = demo.model.prompts
    config.model.num_prompts = demo.model.num_prompts
    config.model.alignment = "identity"  # so short a run cannot learn Q from scratch
    config.optimizer.learning_rate = 6e-2
    config.optimizer.decoder_rate_factor = 0.1
    config.optimizer.text_rate_factor = 0.03
    config.optimizer.text_pull = 3.0
    return config
