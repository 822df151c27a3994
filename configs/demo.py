"""Fashion-MNIST collages and the bundled miniature CLIP: a whole run on a laptop, with no download.

python scripts/train.py --config configs/demo.py
"""

from ml_collections import ConfigDict

from zegot_jax import load_config


def get_config(variant: str = "") -> ConfigDict:
    config = load_config(f"recipe:{variant}")
    config.data.name = "demo"
    config.data.unseen = ("pullover", "dress", "sneaker")
    config.data.crop_size = 64
    config.data.scale_range = (0.95, 1.1)
    config.data.colour_jitter = 0.3
    config.clip.source = "mini"
    config.total_steps = 300
    config.batch_size = 8
    config.log_every = 10
    config.checkpoint_every = 100
    config.model.decoder_width = 32
    config.optimizer.learning_rate = 2e-3
    config.optimizer.warmup_steps = 30
    config.optimizer.decoder_rate_factor = 10.0
    if variant == "literal":
        config.model.logit_scale = 3.0
        return config
    config.data.name = "collages"  # the background is a class
    config.total_steps = 600
    config.model.decoder = "shared"
    config.model.decoder_weight = 0.9
    config.optimizer.learning_rate = 6e-3
    config.optimizer.decoder_rate_factor = 3.0
    # The recipe guards a real CLIP's text. This one has never read "background", so its text must move freely.
    config.loss.text_drift = 0.0
    return config
