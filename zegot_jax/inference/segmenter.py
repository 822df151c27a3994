"""`Segmenter`: photos and class names in, label maps out."""

import functools
import logging
import os
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, Self

import jax
from jaxtyping import Array, Float
from PIL import Image

from zegot_jax.annotations.wordings import ClassEntry, parse_classes
from zegot_jax.classes import ClassList
from zegot_jax.clip.loading import load_clip, placed
from zegot_jax.clip.towers.readouts import READOUTS
from zegot_jax.errors import ZegotError, require_choice
from zegot_jax.images.photos import Photo, list_photos, with_measured_range
from zegot_jax.images.scenes import ValueRange
from zegot_jax.inference.functions import (
    ClassChannels,
    ModelOutputs,
    OutputsWithBranches,
    WholePhotoFunction,
    checked_value_range,
    logits_alone,
    without_branches,
)
from zegot_jax.inference.labelling import Segmentation
from zegot_jax.inference.pipeline import Pipeline
from zegot_jax.inference.untrained import with_ready_background
from zegot_jax.model.settings import MatchingFunction
from zegot_jax.mpot.batching import without_mesh
from zegot_jax.runs.locations import local_folder
from zegot_jax.runs.sharing.export import load_run, with_moved_towers

__all__ = ["Segmentation", "Segmenter", "pipeline_of"]
_log = logging.getLogger(__name__)


class Segmenter:
    """Segments photos with a trained run (`load`) or a stock CLIP (`from_clip`). The constructor is internal.

    The model is ZegOT, by Kim, Oh and Ye (arXiv 2301.12171).
    """

    def __init__(self, pipeline: Pipeline) -> None:
        self._pipeline = pipeline
        self._function = functools.lru_cache(maxsize=16)(self._new_function)  # `jit` knows a function by its identity

    @classmethod
    @without_mesh()
    def load(
        cls,
        workdir: str | os.PathLike[str],
        *,
        clip: str | os.PathLike[str] | None = None,
        guide: str | os.PathLike[str] | None = None,
        overrides: Mapping[str, Any] | None = None,
        matching: MatchingFunction | None = None,
        batch_size: int | None = None,
    ) -> Self:
        """Opens a run folder or an export.

        Args:
            workdir: The folder, or `hf://owner/name[@revision]` on the hub. Nothing in it is executed or changed.
            clip: Where the run's CLIP is now, if it has moved. It must have the same weights.
            guide: Likewise for its guide, if it has one.
            overrides: Config keys to change for prediction, such as `{"model.decoder_weight": 0.5}`.
            matching: The function that the run was trained with in MPOT's place, if any. For any other run, a function
                to predict with in place of its own matching.
            batch_size: Windows on each device in one batch.

        Returns:
            A segmenter with the newest weights there.

        Raises:
            ZegotError: If the place holds no run, an override is unknown, or the towers or the matching are not those
                of training.
        """
        changes = with_moved_towers(overrides, clip, guide)
        return cls(Pipeline.of_run(load_run(local_folder(workdir), changes, matching), batch_size))

    @classmethod
    @without_mesh()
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
            readout: `scclip`, `naclip` or `sclip`, which follow their published protocol, or `clearclip`, `maskclip` or
                `plain`. The default is the best in published results that the CLIP's depth allows; for `mini` it is
                `plain`, which that model was trained for.
            templates: Sentences with `{}` for the class name. Their embeddings are averaged.
            crop_size: The side of a window, and the short side that a photo is scaled to. The default is the published
                protocol's; for the other read-outs it is about 512, or CLIP's own size if that is below 224.
            precision: `float32`, `bfloat16`, or `auto` for bfloat16 on accelerators.
            batch_size: Windows on each device in one batch.

        Returns:
            A segmenter with no classes of its own.

        Raises:
            ZegotError: If the CLIP cannot be found or read, or does not suit the read-out or the crop size.

        References:
            SC-CLIP (Bai et al.), NACLIP (Hajimiri et al.), SCLIP (Wang et al.), ClearCLIP (Lan et al.) and MaskCLIP
            (Zhou et al.).
        """
        if readout:
            require_choice("The read-out", readout, READOUTS)  # before a download
        clip = placed(load_clip(source, precision))
        templates = [templates] if isinstance(templates, str) else templates
        return cls(Pipeline.of_clip(clip, readout, templates, crop_size, batch_size))

    @property
    def classes(self) -> list[str]:
        """The run's class names, which `predict` uses by default. Empty for a stock CLIP."""
        return list(self._pipeline.record.classes.names) if self._pipeline.record else []

    @property
    def crop_size(self) -> int:
        """The side of a window in pixels: `data.crop_size`, or a guide's larger size."""
        return self._pipeline.crop_size

    def predict(
        self,
        images: Iterable[Photo] | Photo,
        classes: Sequence[ClassEntry] | None = None,
        *,
        probabilities: bool = False,
        threshold: float | None = None,
        refine: bool = False,
        bands: Sequence[int] | None = None,
        photo_scale: float | None = None,
        stride: int | None = None,
        value_range: Sequence[float] | None = None,
    ) -> list[Segmentation]:
        """Segments photos of any sizes.

        Args:
            images: Paths of files or folders, PIL images, or uint8 arrays.
            classes: Any class names. The default is the run's own. A class may have several wordings, as a list or as
                `"tv|monitor"`. For a stock CLIP, `"background"` stands for what usually lies behind objects.
            probabilities: Whether to keep each pixel's probability of each class.
            threshold: A pixel whose best class is less probable than this gets the label -1.
            refine: Whether to snap the masks to the photo's edges, with PAMR (Araslanov and Roth, 2020).
            bands: The red, green and blue bands of TIFF files, counted from 1. The default is the run's `data.bands`.
            photo_scale: Slides windows over each photo at this scale, 1 being its own. 0 fits the photo to the windows.
                The default is the run's `data.photo_scale`, and 0 for a stock CLIP.
            stride: The step between windows in scaled pixels, up to `crop_size`. By default they overlap.
            value_range: The values that become black and white in files of over 8 bits. The default is the run's
                `data.value_range`, or else the 2nd and 98th percentile of all the scenes in `images`.

        Returns:
            A result for each photo, in their order.

        Raises:
            ZegotError: For a photo that cannot be read, a repeated or overlong class name, or an option out of range.
        """
        results = self.stream(
            list(images) if isinstance(images, Iterator) else images,
            classes,
            probabilities=probabilities,
            threshold=threshold,
            refine=refine,
            bands=bands,
            photo_scale=photo_scale,
            stride=stride,
            value_range=value_range,
        )
        return list(results)  # type: ignore[arg-type]

    @without_mesh()
    def stream(
        self,
        images: Iterable[Photo] | Photo,
        classes: Sequence[ClassEntry] | None = None,
        *,
        probabilities: bool = False,
        threshold: float | None = None,
        refine: bool = False,
        bands: Sequence[int] | None = None,
        photo_scale: float | None = None,
        stride: int | None = None,
        value_range: Sequence[float] | None = None,
        return_errors: bool = False,
    ) -> Iterator[Segmentation | ZegotError]:
        """`predict` as an iterator, in constant memory. It has the same arguments, and one more.

        Args:
            return_errors: Whether a bad photo yields its error in place of raising it.

        Returns:
            An iterator over the results, in the photos' order.

        Raises:
            ZegotError: As `predict` does.
        """
        if threshold is not None and not 0 <= threshold <= 1:
            raise ZegotError(f"The threshold is {threshold}. It is a probability, between 0 and 1.")
        class_list = self._class_list(classes)
        if threshold is not None and len(class_list) == 1:
            _log.warning(
                "The threshold has no effect: the probability of a single class is always 1. Add the classes that it "
                'should be told from, as in "%s, background".',
                class_list.names[0],
            )
        rendering = self._pipeline.rendering(bands, value_range)
        if isinstance(images, str | os.PathLike | list | tuple | dict):  # an iterator cannot be read ahead
            files = (Path(photo) for photo in _each_photo(images) if isinstance(photo, str | os.PathLike))
            rendering = with_measured_range(rendering, files)
        results = self._pipeline.stream(
            _each_photo(images),
            class_list,
            probabilities=probabilities,
            threshold=threshold,
            refine=refine,
            rendering=rendering,
            scan=self._pipeline.scan(photo_scale=photo_scale, stride=stride),
            return_errors=return_errors,
        )
        return _each_without_mesh(results)

    def logits_fn(
        self, classes: Sequence[ClassEntry] | None = None, *, value_range: Sequence[float] | None = None
    ) -> Callable[[Any], Float[Array, "*batch H W K"]]:
        """A pure, jitted function from RGB pixels `[..., H, W, 3]` to logits `[..., H, W, K]`, with no windows.

        It works under `jit`, `vmap`, `grad`, `shard_map` and `jax.export`, and on any mesh. It is also a pytree of its
        weights: pass it to a jitted function as an argument, and they are not compiled in as constants. H and W must be
        multiples of CLIP's patch size. A run with a guide takes any size, which each tower scales to its own.

        That pytree is for prediction only. It holds CLIP's image tower, and text that is already embedded, so its
        gradient would train CLIP and never reach the prompts. To train, use `Model`.

        Args:
            classes: As for `predict`.
            value_range: The values of black and white, such as `(0, 1)`. The default is `(0, 255)`, with a warning for
                floats that may be fractions.

        Returns:
            The function. Its logits are the paper's `Y*`, with the classes in the order given.

        Raises:
            ZegotError: For bad classes or a bad range, and from the function for pixels of a bad shape.
        """
        return self._function(self._class_list(classes), checked_value_range(value_range), logits_alone)

    def outputs_fn(
        self, classes: Sequence[ClassEntry] | None = None, *, value_range: Sequence[float] | None = None
    ) -> Callable[[Any], ModelOutputs]:
        """As `logits_fn`, but the function also gives what led to the logits.

        Args:
            classes: As for `predict`.
            value_range: As for `logits_fn`.

        Returns:
            A function whose result has `logits` `[..., H, W, K]`, unit `patches` `[..., L, h, w, D]`, unit `text`
            `[..., K, N, D]`, and `scores` and `plans` `[..., L, K, N, h·w]`, for the L layers that MPOT reads.

        Raises:
            ZegotError: As `logits_fn` does.
        """
        return self._function(self._class_list(classes), checked_value_range(value_range), without_branches)

    @without_mesh()
    def _new_function(
        self, classes: ClassList, value_range: ValueRange, select: Callable[[OutputsWithBranches], Any]
    ) -> Callable[[Any], Any]:
        predictor, floor = self._pipeline.predictor, self._pipeline.floor(classes)
        with jax.ensure_compile_time_eval():  # the result is kept, so it must hold nothing of a caller's trace
            vocabulary = predictor.vocabulary(classes)
            arrays = predictor.free_weights(vocabulary), jax.device_put(ClassChannels.of(vocabulary))
        function = WholePhotoFunction(predictor.model, vocabulary.decode, floor, value_range, select)
        return jax.tree_util.Partial(function, *arrays)

    def _class_list(self, classes: Sequence[ClassEntry] | ClassList | None) -> ClassList:
        if isinstance(classes, str):
            raise ZegotError(f"classes is the single string {classes!r}. Give a list of names.")
        own = self._pipeline.record.classes if self._pipeline.record else None
        if classes is None:
            if own is None:
                raise ZegotError(
                    'A stock CLIP has no classes of its own. Give their names, as in --classes "cat, dog".'
                )
            return own
        given = classes if isinstance(classes, ClassList) else parse_classes(classes, known=own)
        return with_ready_background(given) if self._pipeline.protocol else given


def pipeline_of(segmenter: Segmenter) -> Pipeline:
    """For the rest of this package. It is a function so that it stays out of `Segmenter`'s public interface."""
    return segmenter._pipeline  # noqa: SLF001


def _each_without_mesh(results: Iterator[Any]) -> Iterator[Any]:
    """The caller's own code runs between two results, and keeps its mesh."""
    while (result := without_mesh()(next)(results, None)) is not None:
        yield result


def _each_photo(images: Iterable[Photo] | Photo) -> Iterator[Photo]:
    single = isinstance(images, str | os.PathLike | Image.Image) or getattr(images, "ndim", 4) < 4
    photos: Any = [images] if single else images
    for photo in photos:
        is_folder = isinstance(photo, str | os.PathLike) and Path(photo).is_dir()
        yield from list_photos(Path(photo)) if is_folder else [photo]
