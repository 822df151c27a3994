"""The line that catches a CLIP whose weights have loaded wrongly, by what it says of the run's labelled photos.

If it matches no name with its class, either the weights or the names are at fault. A trained image tower knows a
picture again in other colours, whatever it is called, while a scrambled one sees little but colour.
"""

import functools
import itertools

import jax
import numpy as np
from jaxtyping import Float, UInt8
from PIL import Image

from zegot_jax.checks.report import Verdict
from zegot_jax.clip.files.sources import MINI
from zegot_jax.clip.model import Clip
from zegot_jax.clip.towers.image import ImageFeatures, encode_images
from zegot_jax.data.prepared import VisibleLabels
from zegot_jax.inference.untrained import default_readout
from zegot_jax.model.prompts import stock_text
from zegot_jax.model.settings import ModelSettings
from zegot_jax.training.running.launch import Inputs

_PHOTOS, _PERMUTATIONS = 16, 1000
_BEYOND_CHANCE = 4.0  # standard deviations
_KNOWN_AGAIN = 0.85  # chance is 0.5
_TILES = (2, 3)  # rows and columns of each sample photo
Pictures = UInt8[np.ndarray, "B S S 3"]


class _Encoder:
    def __init__(self, clip: Clip) -> None:
        self.side = clip.config.vision_config.image_size // clip.patch_size * clip.patch_size
        encode = jax.jit(functools.partial(encode_images, clip, readout=default_readout(clip), last_layers=1))
        self._encode = functools.partial(encode, clip.params)

    def __call__(self, pictures: Pictures) -> ImageFeatures:
        return jax.tree.map(lambda *parts: np.concatenate(parts), *(self._encode(one[None]) for one in pictures))


def _labelled_photos(inputs: Inputs, side: int, patch: int) -> tuple[Pictures, Float[np.ndarray, "B M K"]]:
    """The first train photos, and each class's share of each patch. No hidden label is read."""
    split, visible = inputs.data.split("train"), VisibleLabels.of(inputs.data, inputs.settings.training.setting)
    examples = (split[index] for index in range(len(split)))
    photos, shares, grid = [], [], side // patch
    for example in itertools.islice((one for one in examples if visible.areas_in(one.labels).any()), _PHOTOS):
        rows, columns = (((np.arange(side) + 0.5) * own / side).astype(int) for own in example.labels.shape)
        members = visible.labels[example.labels[np.ix_(rows, columns)]][..., None] == np.arange(
            len(visible.train_areas)
        )
        photos.append(np.asarray(example.photo.convert("RGB").resize((side, side), Image.Resampling.BICUBIC)))
        shares.append(members.reshape(grid, patch, grid, patch, -1).mean((1, 3)).reshape(grid**2, -1))
    return np.stack(photos), np.stack(shares)


def deviations_above_chance(cosines: Float[np.ndarray, "B M K"], shares: Float[np.ndarray, "B M K"]) -> float:
    """How much better each class's patches match its name than they do when the photos swap their labels."""
    cosines = cosines - cosines.mean((0, 1))
    cosines -= cosines.mean(-1, keepdims=True)
    weights = shares / np.sqrt(1 + shares.sum(1, keepdims=True))  # so that small objects count too
    matches, rng = np.einsum("amk,bmk->ab", cosines, weights), np.random.default_rng(0)
    by_chance = [matches[rng.permutation(len(matches))].trace() for _ in range(_PERMUTATIONS)]
    return float((matches.trace() - np.mean(by_chance)) / (np.std(by_chance) + 1e-12))


def _share_known_again(encode: _Encoder) -> float:
    """How often a picture is nearer to its own mirrored and tinted copy than to another's.

    The pictures are tiles of scikit-learn's two sample photos, since a run's own may be too alike to tell apart.
    """
    from sklearn.datasets import load_sample_images

    (rows, columns), side = _TILES, encode.side
    photos = [
        Image.fromarray(photo).convert("L").resize((columns * side, rows * side))
        for photo in load_sample_images().images
    ]
    tiles = np.array(photos).reshape(-1, side, columns, side).swapaxes(1, 2).reshape(-1, side, side, 1)
    tiles = (tiles - tiles.mean((1, 2), keepdims=True)) / tiles.std((1, 2), keepdims=True)
    tints = np.random.default_rng(0).uniform(80, 170, (2, len(tiles), 1, 1, 3))
    first, second = (
        encode((45 * view + tint).clip(0, 255).astype(np.uint8)).pooled
        for view, tint in zip((tiles, tiles[:, :, ::-1]), tints, strict=True)
    )
    similarity = np.corrcoef(first - first.mean(0), second - second.mean(0))[: len(tiles), len(tiles) :]
    return float((similarity < similarity.diagonal()[:, None]).sum() / (len(tiles) * (len(tiles) - 1)))


def recognition(inputs: Inputs) -> Verdict:
    clip = inputs.trainer.model.clip
    encode = _Encoder(clip)
    photos, shares = _labelled_photos(inputs, encode.side, clip.patch_size)
    features, texts = encode(photos), np.asarray(stock_text(clip, ModelSettings(), inputs.trainer.classes.texts))
    patches = np.asarray(features.patches.reshape(*shares.shape[:2], -1) + features.pooled[:, None])
    remedy = "Download the weights again, or try another copy of them as clip.source."
    if not (np.isfinite(patches).all() and np.isfinite(texts).all()):
        return Verdict("failed", f"CLIP's embeddings are not finite. {remedy}")
    deviations = deviations_above_chance(patches @ texts.T, shares)
    figures = {"photos": len(photos), "deviations_above_chance": deviations}
    found = f"On {len(photos)} train photos, CLIP matches classes with their names {deviations:.1f} standard deviations"
    if deviations >= _BEYOND_CHANCE:
        return Verdict("ok", f"{found} better than chance.", figures)
    found += f" above chance, and {_BEYOND_CHANCE:g} would be clear."
    figures["known_again"] = known_again = _share_known_again(encode)
    if known_again < _KNOWN_AGAIN and clip.source != MINI:  # which has never seen a real photo
        cause = f"Nor does it know a picture again in other colours ({known_again:.0%} right, and a guess gets 50%)."
        return Verdict("failed", f"{found} {cause} So its weights seem scrambled or untrained. {remedy}", figures)
    cause = "This cannot tell whether CLIP has loaded wrongly or the names mean nothing to it."
    advice = "Plain English names help. To test CLIP alone, run `zegot predict --clip` on an everyday photo."
    return Verdict("unknown", f"{found} {cause} {advice}", figures)
