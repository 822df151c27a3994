"""OTSeg's model, loss and schedule (Kim, Oh and Ye, ECCV 2024), laid over the config that the variant names.

These are the published settings. For your own data, start from `otseg_recipe.py`.
"""

from ml_collections import ConfigDict

from zegot_jax import load_config


def get_config(variant: str = "custom") -> ConfigDict:
    config = load_config(f"{variant}:literal")
    config.name = f"{variant}_otseg"
    config.model.prompts = "handwritten"
    config.model.num_prompts = 8
    config.model.alignment = "small"
    config.model.all_layer_scores = False
    config.model.visual_prompts = 10
    config.model.dropout = 0.1
    config.model.stochastic_depth = 0.1
    config.model.decoder = "attention"
    config.model.decoder_weight = 0.5
    config.loss.form = "otseg"
    config.loss.cross_entropy = 0.0
    config.loss.focal = 100.0
    config.training.seen_only_until = config.training.search_until = 0.5  # where the schedule restarts
    config.training.teacher = "live"
    config.training.pseudo_labels = "mixed"
    config.optimizer.restart_at = 0.5
    config.optimizer.decay_before_restart = False  # the authors go on from the inductive run's middle checkpoint
    return config
