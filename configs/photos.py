"""The best that we have for your own photos on an ordinary computer. docs/your-photos.md walks through it.

python scripts/train.py --config configs/photos.py --config.data.root=my_export

It adds to the paper's method, so its scores cannot stand beside the paper's. `custom:literal` keeps to the paper.
"""

from ml_collections import ConfigDict

from zegot_jax import load_config


def get_config() -> ConfigDict:
    config = load_config("custom")
    config.total_steps = config.batch_size = config.data.views = config.optimizer.warmup_steps = -1  # it chooses
    config.checkpoint_every = 200
    config.baseline_photos = 20
    config.data.crop_size = 224
    config.data.scale_range = (0.75, 1.33)  # a few views cannot afford extremes
    config.data.spread_views = True
    config.model.guide = "facebook/dinov2-small"
    config.model.decoder_weight = 0.5
    config.training.held_out = 0.1
    config.training.strict_search = True
    config.loss.stride = 4
    config.optimizer.learning_rate = 1e-3
    return config
