"""Figures that tell whether the prompts and the plans are healthy."""

import jax.numpy as jnp
from jaxtyping import Array

from zegot_jax.clip.image import ImageFeatures
from zegot_jax.model.zegot import Outputs


def diagnostics(features: ImageFeatures, outputs: Outputs) -> dict[str, Array]:
    prompts = outputs.text.shape[2]
    metrics = {"broken_features": (~jnp.isfinite(features.pooled)).sum()}
    if prompts > 1:  # the mean cosine between two different prompts of a class
        total = jnp.square(outputs.text.sum(2)).sum(-1).mean()
        metrics["prompt_similarity"] = (total - prompts) / (prompts * (prompts - 1))
    if (transport := outputs.transport) is not None:
        metrics["marginal_error"] = transport.marginal_error.max()
        metrics["plan_entropy"] = transport.entropy.mean()
        metrics["unconverged_plans"] = (~transport.converged).sum()
    if outputs.unconverged_in_decoder is not None:
        metrics["unconverged_plans"] = metrics.get("unconverged_plans", 0) + outputs.unconverged_in_decoder
    return metrics
