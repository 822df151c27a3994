"""Finding undrawn classes: which of the pixels that nobody drew are background.

Before self-training, the pixels where CLIP itself suspects an undrawn class are left out of the loss, and the others
teach the background. The weights that this gives are then frozen as the *finder*, which settles the suspect pixels.
"""

import dataclasses
import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from zegot_jax.clip.model import Params
from zegot_jax.data.classes import HIDDEN, UNDRAWN, VOID, ClassList
from zegot_jax.model import prompts
from zegot_jax.model.settings import ModelSettings
from zegot_jax.model.zegot import ZegOT
from zegot_jax.training.view import View, freeze

Moments = dict[str, Float[Array, ""]]
Labels = Int[Array, "B S S"]
Mask = Bool[Array, "B S S"]
_DEVIATIONS = 1.28  # below the mean, which nine in ten drawn patches pass
# The finder never saw the undrawn classes and leans to the background, which must be this much likelier on a suspect.
_BACKGROUND_ODDS = 3


def no_moments() -> Moments:
    return dict.fromkeys(("cosine_count", "cosine_sum", "cosine_squares"), jnp.float32(0))


@dataclasses.dataclass(frozen=True, eq=False)
class Search:
    model: ZegOT
    classes: ClassList

    @property
    def _decodes(self) -> bool:
        """The paper's decoder has learnt nothing for an unseen class's channel by the time that it is frozen."""
        return self.model.settings.decoder not in ("fpn", "none")

    def snapshot(self, params: Params, text: Float[Array, "K N D"]) -> Params:
        return freeze(params, text, self._decodes)

    def embed_wordings(self) -> Float[Array, "wordings D"]:
        settings = ModelSettings(prompts="ensemble", templates=self.model.settings.templates)
        texts = [wording for own in self.classes.all_wordings for wording in own]
        return jnp.asarray(prompts.prepare_classes(self.model.clip, settings, texts))[:, 0]

    def narrow(
        self,
        self_training: Bool[Array, ""],
        finder: Params,
        wordings: Float[Array, "wordings D"],
        seen_so_far: Moments,
        view: View,
        labels: Labels,
    ) -> tuple[Labels, Moments]:
        """An UNDRAWN pixel becomes background or void, or stays if it is found to be some undrawn class.

        Also returns what this part of the batch adds to the moments.
        """
        cosines = self._stock_cosines(view, wordings)
        suspect = view.upsampled(cosines[:, self.classes.is_undrawn].max(1)) > _threshold(seen_so_far)
        beside_drawn = self._beside_drawn(labels)
        background = jnp.asarray(self.classes.background, labels.dtype)
        narrowed = jax.lax.cond(
            self_training,
            lambda: jnp.where(self._found(finder, view, suspect, beside_drawn), UNDRAWN, background),
            # The rim of a drawn object always teaches the background, or no outline would be learnt.
            lambda: jnp.where(suspect & ~beside_drawn, VOID, background),
        )
        return jnp.where(labels == UNDRAWN, narrowed, labels), self._moments(cosines, labels)

    def _stock_cosines(self, view: View, wordings: Float[Array, "wordings D"]) -> Float[Array, "B K h w"]:
        """Of each patch with each class's best wording."""
        owners = np.repeat(np.arange(len(self.classes)), list(map(len, self.classes.all_wordings)))
        cosines = jnp.einsum("bhwd,kd->kbhw", view.features.patches[:, -1], wordings, precision="highest")
        return jax.ops.segment_max(cosines, owners, len(self.classes), indices_are_sorted=True).swapaxes(0, 1)

    def _moments(self, cosines: Float[Array, "B K h w"], labels: Labels) -> Moments:
        patch = self.model.clip.patch_size
        at_centres = labels[:, patch // 2 :: patch, patch // 2 :: patch]
        own = jnp.where(at_centres[:, None] == jnp.arange(len(self.classes))[:, None, None], cosines, 0)
        return {"cosine_count": (at_centres >= 0).sum(), "cosine_sum": own.sum(), "cosine_squares": (own**2).sum()}

    def _beside_drawn(self, labels: Labels) -> Mask:
        """Within half a patch of an outline, where a patch's features are partly those of the drawn object."""
        near, width = (labels >= 0) | (labels == HIDDEN), self.model.clip.patch_size // 2 * 2 - 1
        for window in ((1, width, 1), (1, 1, width)):
            near = jax.lax.reduce_window(near, False, jnp.logical_or, window, (1, 1, 1), "SAME")
        return near

    def _found(self, finder: Params, view: View, suspect: Mask, beside_drawn: Mask) -> Mask:
        branches = self.model.weighted_branches(view.segmented_by(self.model, finder, self._decodes))
        finest = branches[-1].shape
        logits = jnp.asarray(sum(jax.image.resize(part, finest, "bilinear", antialias=False) for part in branches))
        is_background = np.arange(len(self.classes)) == self.classes.background
        undrawn, background, drawn = (
            view.upsampled(logits[:, group].max(1, initial=-1e30))
            for group in (self.classes.is_undrawn, is_background, ~self.classes.is_undrawn & ~is_background)
        )
        beats_background = undrawn + jnp.where(suspect, math.log(_BACKGROUND_ODDS), 0) > background
        return beats_background & ~(beside_drawn & (drawn > undrawn))


def _threshold(moments: Moments) -> Float[Array, ""]:
    """The drawn classes tell what cosine a true match has, with this CLIP and these photos."""
    count = jnp.maximum(moments["cosine_count"], 1)
    mean = moments["cosine_sum"] / count
    return mean - _DEVIATIONS * jnp.sqrt(jnp.maximum(moments["cosine_squares"] / count - mean**2, 0))
