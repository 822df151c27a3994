"""The metrics that training logs beside the loss. They tell whether the prompts and the plans are healthy."""

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from zegot_jax.clip.towers.image import ImageFeatures
from zegot_jax.model.zegot import Outputs
from zegot_jax.training.measures import Max, Mean, Measures, Sum


def diagnostics(features: ImageFeatures, outputs: Outputs, labels: Int[Array, "B S S"]) -> Measures:
    """Of a part of a batch. `labels` are those trained on, with the teacher's among them; negative ones are void."""
    metrics: Measures = {"broken_features": Sum((~jnp.isfinite(features.pooled)).sum())}
    if outputs.text.shape[2] > 1:
        metrics["prompt_similarity"] = Mean.of(_prompt_similarity(outputs.text))
    if (transport := outputs.transport) is not None:
        metrics["marginal_error"] = Max(transport.marginal_error.max())
        metrics["plan_entropy"] = Mean.of(transport.entropy)
    metrics["unconverged_plans"] = Sum(outputs.unconverged_plans)
    return metrics


def _prompt_similarity(text: Float[Array, "*classes N D"]) -> Float[Array, "*classes"]:
    """The mean cosine between two different prompts of a class."""
    prompts = text.shape[-2]
    return (jnp.square(text.sum(-2)).sum(-1) - prompts) / (prompts * (prompts - 1))
