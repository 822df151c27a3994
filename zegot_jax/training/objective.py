"""What a step minimises: `L_seg(Y) + L_seg(Ỹ)`, and any regularisers."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from zegot_jax.clip.model import Params
from zegot_jax.clip.towers.layers import l2_normalize
from zegot_jax.errors import ZegotError
from zegot_jax.model.zegot import Outputs
from zegot_jax.training import losses
from zegot_jax.training.measures import Mean, Measures, Sum
from zegot_jax.training.pixel_sums import Terms

_MANY_PHOTOS = 2000


class RegulariserInputs(NamedTuple):
    """For one image, so that no regulariser can depend on how the batch is divided."""

    params: Params  # the trained weights
    text: Float[Array, "K N D"]  # before Q
    outputs: Outputs  # without the batch's axis
    stock_text: Float[Array, "K D"] | None  # CLIP's own; None if `loss.text_drift` is 0


def text_drift(inputs: RegulariserInputs) -> Float[Array, ""]:
    """The classes' mean squared distance from CLIP's own text. Their prompts may differ, and all may shift together.

    It is on the embeddings and not on the weights. So a name that fits its labels badly can move far, while one that
    fits well gains too little by moving, and stays.
    """
    assert inputs.stock_text is not None
    moves = l2_normalize(inputs.outputs.text.sum(-2)) - inputs.stock_text
    return jnp.var(moves, axis=-2).sum(-1)


def drift_weight(weight: float, labelled_photos: int) -> float:
    """Like any prior, it counts for less against more evidence. The rule is a guess: no trial had 300 photos."""
    return weight * _MANY_PHOTOS / max(labelled_photos, _MANY_PHOTOS)


Regulariser = Callable[[RegulariserInputs], Float[Array, ""]]
# The paper has none. Each one's mean over the batch is weighted like a term of the loss, and logged under its name.
REGULARISERS: dict[str, Regulariser] = {"text_drift": text_drift}


def objective(
    settings: losses.LossSettings,
    params: Params,
    text: Float[Array, "K N D"],
    outputs: Outputs,
    labels: Int[Array, "B S S"],
    active: Bool[Array, " K"],
    totals: losses.Totals,
    stock_text: Float[Array, "K D"] | None = None,
) -> tuple[Mean, Measures]:
    """The loss on a part of a batch, and its terms for the log."""
    total = jnp.float32(0)
    logged: Terms = {}
    branches = {"mpot": outputs.aligned, "decoder": outputs.decoded, "guide": outputs.guide and outputs.guide.logits}
    for branch, logits in branches.items():
        if logits is not None:
            terms, image_weights = losses.FORMS[settings.form](logits, settings.sampled(labels), active, totals)
            total += settings.weigh(terms)
            logged |= {f"{branch}_{name}": term for name, term in terms.items()}
    for name in filter(settings.weight_of, REGULARISERS):
        penalties = _for_each_image(name, RegulariserInputs(params, text, outputs, stock_text))
        logged[name] = (image_weights * (settings.weight_of(name) * penalties)).sum()
        total += logged[name]
    count = image_weights.sum()
    measures: Measures = {name: Mean(term, count) for name, term in logged.items()}
    if settings.form == "otseg":
        measures["present_classes"] = Sum(count)
    return Mean(total, count), measures


def _for_each_image(name: str, batch: RegulariserInputs) -> Float[Array, " B"]:
    penalties = jax.vmap(lambda outputs: REGULARISERS[name](batch._replace(outputs=outputs)))(batch.outputs)
    if penalties.ndim != 1:
        raise ZegotError(f"The regulariser {name!r} gave an array of shape {penalties.shape[1:]}. Give one number.")
    return penalties
