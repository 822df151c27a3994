"""Your own photos, as a labelling tool exported them. docs/data.md lists the formats.

python scripts/train.py --config configs/custom.py --config.data.root=my_data --config.data.unseen="cat, dog"
"""

from ml_collections import ConfigDict

from zegot_jax import load_config


def get_config(variant: str = "") -> ConfigDict:
    config = load_config(f"recipe:{variant}")
    config.data.name = "custom"
    config.data.shape_order = "auto"
    config.data.reader_revision = 6
    config.total_steps = 5000
    config.optimizer.warmup_steps = 250
    config.training.teacher = "live"
    if variant != "literal":
        config.model.readout = "auto"
        config.model.decoder = "shared"
        config.data.unseen_outlines = "partial"  # one missed object would otherwise be taught as background
    return config
