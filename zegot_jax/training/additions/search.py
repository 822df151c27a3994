"""Narrowing down what the pixels outside all outlines may be: those that nobody drew, and those of unlabelled photos.

Before self-training, the *candidates*, where CLIP itself sees an undrawn class, are left out of the loss, and the
other pixels teach the background. The weights that this gives are then a frozen teacher, which settles the rest. It
must stand still: one that may answer "background" anew at each step lets a weak class drain away.
"""

import dataclasses
import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, Shaped

from zegot_jax.classes import HIDDEN, UNDRAWN, UNLABELLED, UNSURE, ClassList
from zegot_jax.clip.model import Params
from zegot_jax.inference import refinement
from zegot_jax.layers import resized
from zegot_jax.model import prompts
from zegot_jax.model.zegot import ZegOT
from zegot_jax.training.teacher_inputs import TeacherInputs, freeze

SURVEYED_PHOTOS = 200  # at most: the training photos in which a finished run shows what it found
_SIDE = 128  # at most; refining the whole crop would cost more than the rest of the step
_DILATIONS = (1, 2, 4)
Moments = dict[str, Float[Array, ""]]
_MOMENTS = ("cosine_count", "cosine_sum", "cosine_squares")  # of labelled patches with their own names
Labels = Int[Array, "B S S"]
Mask = Bool[Array, "B S S"]
_NO_LOGIT = -1e30  # finite, so that it can be upsampled
_DEVIATIONS = 1.28  # below the mean, which nine in ten drawn patches pass
# The teacher never saw the undrawn classes and leans to the background, which must be 3 times likelier on a candidate.
_CANDIDATES_BONUS = math.log(3)
_NEAR_THE_BEST = 2.0  # in CLIP's logits, for a strict search


def guess_labels(
    logits: Float[Array, "K _h _w"],
    clip_logits: Float[Array, "K h w"],
    photo: Shaped[Array, "S S 3"],
    background: int | None,
) -> Int[Array, "S S"]:
    """For a photo that has none. A model's own prediction would teach it nothing.

    Untrained CLIP helps to tell the classes apart, and the photo's edges to outline them.
    """
    side, is_object = min(_SIDE, len(photo)), (np.arange(len(logits)) != background)[:, None, None]

    def of_objects(maps: Float[Array, "K h w"]) -> Float[Array, "K h w"]:
        return jnp.where(is_object, maps, -jnp.inf)

    logits = resized(logits, (side, side))
    joint = logits + resized(clip_logits, (side, side))
    # CLIP cannot tell what is background, so the best object's lead over it stays as the model has it.
    joint = jnp.where(is_object, joint - of_objects(joint).max(0) + of_objects(logits).max(0), logits)
    guide = jax.image.resize(photo.astype(jnp.float32), (side, side, 3), "bilinear")
    refined = refinement.refine(jax.nn.softmax(joint, axis=0), refinement.pixel_affinities(guide, _DILATIONS))
    probabilities = resized(refined, photo.shape[:2])
    best_object = of_objects(probabilities).argmax(0)
    return best_object if background is None else jnp.where(probabilities[background] > 0.5, background, best_object)


@dataclasses.dataclass(frozen=True, eq=False)
class Search:
    model: ZegOT
    classes: ClassList
    unlabelled_photos: bool
    strict: bool = False  # see `_least_cosines` and `_found`

    @property
    def _decodes(self) -> bool:
        """A decoder that is tied to its classes has learnt nothing for an unseen one by the time that it is frozen."""
        return self.model.decoder is not None and not (self.model.tied_to_classes and self.classes.unseen)

    def no_moments(self) -> Moments:
        return dict.fromkeys(_MOMENTS, jnp.float32(0))

    def snapshot(self, params: Params, text: Float[Array, "K N D"]) -> Params:
        return freeze(params, text, self._decodes)

    def embed_wordings(self) -> Float[Array, "wordings D"]:
        texts = [wording for own in self.classes.all_wordings for wording in own]
        return prompts.stock_text(self.model.clip, self.model.settings, texts)

    def narrow(
        self,
        self_training: Bool[Array, ""],
        teacher: Params,
        seen_so_far: Moments,
        inputs: TeacherInputs,
        labels: Labels,
    ) -> tuple[Labels, Moments]:
        """An UNDRAWN pixel becomes background or UNSURE, or stays if it is found to be some undrawn class.

        In self-training, an UNLABELLED one gets a class. Also returns what these photos add to the moments.
        """
        cosines, (typical, threshold) = self._stock_cosines(inputs), _true_matches(seen_so_far)
        best_undrawn = cosines[:, self.classes.is_undrawn].max(1, initial=-1)
        margin = best_undrawn - self._least_cosines(inputs, cosines, threshold)
        candidate, beside_drawn = inputs.upsampled(margin) > 0, self._beside_drawn(labels, cosines.shape[-1])

        def undrawn_narrowed(marker: int, where: Mask) -> Labels:
            return jnp.where(labels == UNDRAWN, jnp.where(where, marker, self.classes.background or 0), labels)

        def by_clip_alone() -> Labels:
            # The rim of a drawn object must teach the background, or no outline would be learnt. A strict search
            # finds that object's name best there, and so can spare what touches it, such as a rider's motorbike.
            return undrawn_narrowed(UNSURE, candidate if self.strict else candidate & ~beside_drawn)

        def by_the_teacher() -> Labels:
            logits = self._teachers_logits(teacher, inputs)
            has_seed = cosines.max((2, 3)) > typical
            narrowed = undrawn_narrowed(UNDRAWN, self._found(logits, inputs, candidate, beside_drawn, has_seed))
            if not self.unlabelled_photos:
                return narrowed
            guesses = self._guesses(logits, cosines, margin, inputs, labels)
            if self.classes.background is None:  # then some pixels may be of no class at all
                guesses = jnp.where(inputs.upsampled(cosines.max(1)) > threshold, guesses, UNSURE)
            return jnp.where(labels == UNLABELLED, guesses, narrowed)

        return jax.lax.cond(self_training, by_the_teacher, by_clip_alone), self._moments(cosines, labels)

    def _stock_cosines(self, inputs: TeacherInputs) -> Float[Array, "B K h w"]:
        """Of each patch with each class's best wording."""
        owners = np.repeat(np.arange(len(self.classes)), list(map(len, self.classes.all_wordings)))
        cosines = jnp.einsum("bhwd,kd->kbhw", inputs.features.patches[:, -1], inputs.wordings, precision="highest")
        return jax.ops.segment_max(cosines, owners, len(self.classes), indices_are_sorted=True).swapaxes(0, 1)

    def _least_cosines(
        self, inputs: TeacherInputs, cosines: Float[Array, "B K h w"], threshold: Float[Array, ""]
    ) -> Float[Array, "..."]:
        """For a candidate. One poor name lowers the threshold until most of a real photo's background passes it."""
        if not self.strict:
            return threshold
        return jnp.maximum(threshold, cosines.max(1) - _NEAR_THE_BEST / jnp.exp(inputs.clip["logit_scale"]))

    def _moments(self, cosines: Float[Array, "B K h w"], labels: Labels) -> Moments:
        centres = (2 * np.arange(cosines.shape[-1]) + 1) * labels.shape[-1] // (2 * cosines.shape[-1])
        at_centres = labels[:, centres][:, :, centres]
        own = jnp.where(at_centres[:, None] == jnp.arange(len(self.classes))[:, None, None], cosines, 0)
        return dict(zip(_MOMENTS, ((at_centres >= 0).sum(), own.sum(), (own**2).sum()), strict=True))

    def _beside_drawn(self, labels: Labels, patches: int) -> Mask:
        """Within half a patch of an outline, where a patch's features are partly those of the drawn object."""
        near, width = (labels >= 0) | (labels == HIDDEN), labels.shape[-1] // patches // 2 * 2 - 1
        for window in ((1, width, 1), (1, 1, width)):
            near = jax.lax.reduce_window(near, False, jnp.logical_or, window, (1, 1, 1), "SAME")
        return near

    def _teachers_logits(self, teacher: Params, inputs: TeacherInputs) -> Float[Array, "B K h w"]:
        branches = self.model.weighted_branches(inputs.segmented_by(self.model, teacher, self._decodes))
        finest = branches[-1].shape[-2:]
        return jnp.asarray(sum(resized(branch, finest) for branch in branches))

    def _guesses(
        self,
        logits: Float[Array, "B K _h _w"],
        cosines: Float[Array, "B K h w"],
        margin: Float[Array, "B h w"],
        inputs: TeacherInputs,
        labels: Labels,
    ) -> Labels:
        candidate = resized(margin, logits.shape[-2:])[:, None] > 0
        logits += jnp.where(candidate & self.classes.is_undrawn[:, None, None], _CANDIDATES_BONUS, 0)
        clip_logits = jnp.exp(inputs.clip["logit_scale"]) * cosines

        def of_photo(inputs: tuple[Array, Array, Array, Array]) -> Int[Array, "S S"]:
            logits, clip_logits, photo, own = inputs
            return jax.lax.cond(
                (own == UNLABELLED).any(),
                lambda: guess_labels(logits, clip_logits, photo, self.classes.background).astype(own.dtype),
                lambda: own,
            )

        return jax.lax.map(of_photo, (logits, clip_logits, inputs.pixels, labels))

    def _found(
        self,
        logits: Float[Array, "B K h w"],
        inputs: TeacherInputs,
        candidate: Mask,
        beside_drawn: Mask,
        has_seed: Bool[Array, "B K"],
    ) -> Mask:
        """A strict search finds only candidates, and only of a class that has a *seed* in the crop.

        That is a patch which matches its name as well as a typical drawn patch matches its own. Without one, whatever
        resembles the class most in a photo that lacks it would be found.
        """

        def best_of(members: Bool[Array | np.ndarray, "*B K"]) -> Float[Array, "B S S"]:
            return inputs.upsampled(jnp.where(members[..., None, None], logits, _NO_LOGIT).max(1))

        is_undrawn, is_background = self.classes.is_undrawn, np.arange(len(self.classes)) == self.classes.background
        undrawn, background, drawn = map(best_of, (is_undrawn, is_background, ~is_undrawn & ~is_background))
        beats_background = undrawn + jnp.where(candidate, _CANDIDATES_BONUS, 0) > background
        found = beats_background & ~(beside_drawn & (drawn > undrawn))
        if not self.strict:
            return found
        return found & candidate & (best_of(is_undrawn & has_seed) > best_of(is_undrawn & ~has_seed))


def _true_matches(moments: Moments) -> tuple[Float[Array, ""], Float[Array, ""]]:
    """Their typical cosine, and a threshold below it. The drawn classes tell, for this CLIP and these photos."""
    count = jnp.maximum(moments["cosine_count"], 1)
    mean = moments["cosine_sum"] / count
    return mean, mean - _DEVIATIONS * jnp.sqrt(jnp.maximum(moments["cosine_squares"] / count - mean**2, 0))
