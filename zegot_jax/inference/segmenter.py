"""`Segmenter`: photos and class names in, label maps out."""

import functools
import os
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Shaped
from PIL import Image

from zegot_jax.clip.image import READOUTS
from zegot_jax.clip.loading import load_clip
from zegot_jax.clip.placement import placed
from zegot_jax.clip.sources import MINI
from zegot_jax.data.classes import ClassList
from zegot_jax.data.photos import PHOTO_SUFFIXES, Photo, list_files
from zegot_jax.errors import ZegotError, require_choice
from zegot_jax.inference.labelling import Segmentation
from zegot_jax.inference.pipeline import Pipeline
from zegot_jax.inference.predictor import Predictor, Weights, branch_logits, image_tower_of
from zegot_jax.model.settings import ModelSettings
from zegot_jax.model.zegot import ZegOT
from zegot_jax.runs.restore import load_run

__all__ = ["Segmentation", "Segmenter", "pipeline_of"]


class Segmenter:
    """Segments photos with a trained run (`load`) or a stock CLIP (`from_clip`). The constructor is internal."""

    def __init__(self, pipeline: Pipeline) -> None:
        self._pipeline = pipeline

    @classmethod
    def load(
        cls,
        workdir: str | os.PathLike[str],
        *,
        clip: str | os.PathLike[str] | None = None,
        overrides: Mapping[str, Any] | None = None,
        batch_size: int | None = None,
    ) -> Self:
        """Opens a run folder or an export.

        Args:
            workdir: The folder. Nothing in it is executed or changed.
            clip: Where the run's CLIP is now, if it has moved. It must have the same weights.
            overrides: Config keys to change for prediction, such as `{"model.decoder_weight": 0.5}`.
            batch_size: Windows on each device in one batch.
        """
        changes = dict(overrides or {}) | ({} if clip is None else {"clip.source": os.fspath(clip)})
        return cls(Pipeline.of_run(load_run(Path(workdir).expanduser(), changes), batch_size))

    @classmethod
    def from_clip(
        cls,
        source: str | os.PathLike[str],
        *,
        readout: str | None = None,
        templates: Sequence[str] = (),
        crop_size: int | None = None,
        precision: str = "auto",
        batch_size: int | None = None,
    ) -> Self:
        """Segments with no training, by comparing CLIP's patches with hand-written prompts.

        Args:
            source: A hub name, a folder, a weights file, or `mini`.
            readout: `plain`, `maskclip` or `clearclip`. The default is `clearclip`, the best in published results;
                for `mini` it is `plain`, which that model was trained for.
            templates: Sentences with `{}` for the class name. Their embeddings are averaged.
            crop_size: The window's side. The default is about 512, or CLIP's own size if that is below 224.
            precision: `float32`, `bfloat16`, or `auto` for bfloat16 on accelerators.
            batch_size: Windows on each device in one batch.
        """
        readout = readout or ("plain" if source == MINI else "clearclip")
        require_choice("The read-out", readout, READOUTS)
        clip = placed(load_clip(source, precision))
        if crop_size is None:
            native = clip.config.vision_config.image_size
            crop_size = native if native < 224 else round(512 / clip.patch_size) * clip.patch_size
        settings = ModelSettings(
            prompts="ensemble",
            templates=(templates,) if isinstance(templates, str) else tuple(templates),
            alignment="none",
            readout=readout,
            all_layer_scores=False,
            matching="none",
            logit_scale=float(np.exp(clip.params["logit_scale"])),
            decoder="none",
        )
        return cls(Pipeline(Predictor(ZegOT(clip, settings), {"head": {}}, None), crop_size, batch_size))

    @property
    def classes(self) -> list[str]:
        """The run's class names, which `predict` uses by default. Empty for a stock CLIP."""
        return list(self._pipeline.record.classes.names) if self._pipeline.record else []

    @property
    def crop_size(self) -> int:
        return self._pipeline.crop_size

    def predict(
        self,
        images: Iterable[Photo] | Photo,
        classes: Sequence[str] | None = None,
        *,
        probabilities: bool = False,
        threshold: float | None = None,
    ) -> list[Segmentation]:
        """Segments photos of any sizes.

        Args:
            images: Paths of files or folders, PIL images, or uint8 arrays.
            classes: Any class names. The default is the run's own.
            probabilities: Whether to keep each pixel's probability of each class.
            threshold: A pixel whose best class is less probable than this gets the label -1.
        """
        return list(self.stream(images, classes, probabilities=probabilities, threshold=threshold))  # type: ignore[arg-type]

    def stream(
        self,
        images: Iterable[Photo] | Photo,
        classes: Sequence[str] | None = None,
        *,
        probabilities: bool = False,
        threshold: float | None = None,
        return_errors: bool = False,
    ) -> Iterator[Segmentation | ZegotError]:
        """`predict` as an iterator, in constant memory. With `return_errors`, a bad photo yields its error."""
        if threshold is not None and not 0 <= threshold <= 1:
            raise ZegotError(f"The threshold is {threshold}. It is a probability, between 0 and 1.")
        return self._pipeline.stream(
            _each_photo(images),
            self._class_list(classes),
            probabilities=probabilities,
            threshold=threshold,
            return_errors=return_errors,
        )

    def logits_fn(self, classes: Sequence[str] | None = None) -> Callable[[Any], Float[Array, "*batch H W K"]]:
        """A pure function from RGB pixels `[..., H, W, 3]` in 0..255 to logits `[..., H, W, K]`, with no windows.

        It works under `jit`, `vmap` and `grad`. It is also a pytree of its weights: pass it to a jitted function as an
        argument, and they are not compiled in as constants. H and W must be multiples of CLIP's patch size.
        """
        predictor = self._pipeline.predictor
        vocabulary = predictor.vocabulary(self._class_list(classes))
        weights = Weights(image_tower_of(predictor.model.clip), predictor.params, vocabulary.text)
        weights = jax.device_put(jax.device_get(weights))  # tied to no device, so that the caller's pixels decide
        function = functools.partial(_full_logits, predictor.model, vocabulary.decode, np.argsort(vocabulary.order))
        return jax.tree_util.Partial(function, weights)

    def _class_list(self, classes: Sequence[str] | ClassList | None) -> ClassList:
        if isinstance(classes, str):
            raise ZegotError(f"classes is the single string {classes!r}. Give a list of names.")
        if classes is not None:
            return classes if isinstance(classes, ClassList) else ClassList.of(classes)
        if self._pipeline.record is None:
            raise ZegotError('A stock CLIP has no classes of its own. Give their names, as in --classes "cat, dog".')
        return self._pipeline.record.classes


def pipeline_of(segmenter: Segmenter) -> Pipeline:
    """For the rest of this package. It is a function so that it stays out of `Segmenter`'s public interface."""
    return segmenter._pipeline  # noqa: SLF001


def _full_logits(
    model: ZegOT, decode: bool, channels: np.ndarray, weights: Weights, pixels: Shaped[Any, "..."]
) -> Float[Array, "*batch H W K"]:
    patch = model.clip.patch_size
    if pixels.ndim < 3 or pixels.shape[-1] != 3 or pixels.shape[-2] % patch or pixels.shape[-3] % patch:
        raise ZegotError(
            f"pixels has shape {pixels.shape}. It must be [..., H, W, 3], with H and W multiples of {patch}."
        )
    batch = jnp.asarray(pixels).reshape(-1, *pixels.shape[-3:])
    shape = (*batch.shape[:3], len(channels))
    branches = branch_logits(model, decode, weights, batch)
    logits = sum(jax.image.resize(branch[..., channels], shape, "bilinear", antialias=False) for branch in branches)
    return jnp.reshape(logits, (*pixels.shape[:-1], -1))


def _each_photo(images: Iterable[Photo] | Photo) -> Iterator[Photo]:
    single = isinstance(images, str | os.PathLike | Image.Image) or getattr(images, "ndim", 4) < 4
    photos: Any = [images] if single else images
    for photo in photos:
        is_folder = isinstance(photo, str | os.PathLike) and Path(photo).is_dir()
        yield from list_files(Path(photo), PHOTO_SUFFIXES) if is_folder else [photo]
