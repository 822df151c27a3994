"""OTSeg with the recipe, laid over the config that the variant names. Start here with your own data.

python scripts/train.py --config otseg_recipe:custom --config.data.root=my_data

As published, OTSeg learns Q from scratch, which can lose the unseen classes. docs/results.md has the evidence.
"""

from ml_collections import ConfigDict

from zegot_jax import load_config


def get_config(variant: str = "custom") -> ConfigDict:
    config, zegot = load_config(f"otseg:{variant}"), load_config(variant)
    config.name = f"{variant}_otseg_recipe"
    config.data.unseen_outlines = zegot.data.unseen_outlines
    config.model.alignment = zegot.model.alignment
    config.model.readout = zegot.model.readout
    config.model.logit_scale = zegot.model.logit_scale
    config.model.centred = zegot.model.centred
    config.loss.text_drift = zegot.loss.text_drift
    return config
