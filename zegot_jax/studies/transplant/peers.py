"""Scores what a user could train instead of ZegOT: small heads on a frozen tower, for `--probe` and `--peers`."""

import functools
import logging
from collections.abc import Mapping, Sequence
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, UInt8
from ml_collections import ConfigDict
from PIL import ImageOps

from zegot_jax.clip.loading import load_clip, placed
from zegot_jax.clip.model import Clip, Params
from zegot_jax.clip.towers.image import encode_images
from zegot_jax.data.identities import content_order
from zegot_jax.data.prepared import PreparedData, prepare
from zegot_jax.data.signatures import groups_of_copies
from zegot_jax.files import digest_of_text, read_json, write_json
from zegot_jax.guide.loading import load_guide
from zegot_jax.guide.tower import Guide, encode_patches
from zegot_jax.inference.kept_features import KeptFeatures
from zegot_jax.inference.pipeline import Pipeline
from zegot_jax.inference.scoring.data_set import segment_examples
from zegot_jax.inference.untrained import default_readout
from zegot_jax.layers import resized
from zegot_jax.progress import progress_bar
from zegot_jax.runs.configs.settings import data_settings
from zegot_jax.runs.sharing.export import load_run
from zegot_jax.studies.transplant import outlines, probe
from zegot_jax.studies.transplant.peer_recipe import Encoder, Peer

_LINEAR = "A linear layer"
_DETAIL_LAYERS = 4
Rows = dict[str, dict[str, outlines.Tally]]
_log = logging.getLogger(__name__)


def probes(config: ConfigDict, guide_sides: Sequence[int]) -> str:
    """A linear layer on the stand-in at the config's crop size, and on its guide at each of these sides."""
    clip, data = placed(load_clip(config.clip.source, config.clip.precision)), prepare(data_settings(config))
    readout = default_readout(clip) if config.model.readout == "auto" else config.model.readout
    encoder = _on_stand_in(clip, readout, config.data.crop_size)
    rows = _tallies({f"{_LINEAR} on the stand-in": functools.partial(probe.train, standardise=True)}, encoder, data)
    if guide := load_guide(config.model.guide, clip):
        for side in guide_sides:
            rows |= _tallies({f"{_LINEAR} on {guide.name}": probe.train}, _on_guide(guide, 1, side), data)
    elif guide_sides:
        _log.warning("This config has no guide, so the sides after --probe are not used. Set --config.model.guide.")
    return _table(rows, data)


def beside_run(folder: Path, sides: Sequence[int], workdir: Path) -> str:
    """The finished run in `folder`, and both peers on its guide. These are trained once, and their counts are kept."""
    from zegot_jax.studies.transplant import detail_head

    loaded = load_run(folder, {})
    config, guide = loaded.record.config, loaded.model.guide
    assert guide is not None
    pipeline, data = Pipeline.of_run(loaded), prepare(data_settings(config))
    if data.settings.views:
        pipeline.predictor.kept = KeptFeatures(loaded.model.towers, pipeline.crop_size, 1, data.features_home, folder)
    rows: Rows = {}
    for title, refine in {config.name: False, f"{config.name}, refined": True}.items():
        results = segment_examples(pipeline, data, "val", range(len(data.split("val"))), refine)
        rows[title] = {one.id: outlines.tally(one.labels, found.labels, len(data.classes)) for one, found in results}
    for side in sides:
        trial = repr((guide.fingerprint, guide.precision, side, data.folder))
        if not (path := workdir / f"peers_{digest_of_text(trial)[:8]}.json").exists():
            both = {_LINEAR: probe.train, "The detail head": detail_head.train}
            write_json(path, _tallies(both, _on_guide(guide, _DETAIL_LAYERS, side), data))
        rows |= read_json(path)
    return _table(rows, data)


def _table(rows: Rows, data: PreparedData) -> str:
    identities = data.identities("val")
    ids = [identities[place].id for place in content_order(identities)]
    rows = {title: {id_: row[id_] for id_ in ids} for title, row in rows.items()}
    return outlines.side_by_side(rows, data.classes, groups_of_copies(data, "val")).markdown()


def _on_stand_in(clip: Clip, readout: str, side: int) -> Encoder:
    @jax.jit
    def features(weights: Params, pixels: UInt8[Array, "1 H W 3"]) -> Float[Array, "1 h w 1 D"]:
        return encode_images(clip, weights, pixels, readout, last_layers=1).patches[:, 0, :, :, None]

    return Encoder(functools.partial(features, clip.params), clip.patch_size, side)


def _on_guide(guide: Guide, layers: int, side: int) -> Encoder:
    @jax.jit
    def features(weights: Params, pixels: UInt8[Array, "1 H W 3"]) -> Float[Array, "1 h w layers C"]:
        grid = tuple(own // guide.config.patch_size for own in pixels.shape[1:3])
        return encode_patches(guide, weights, pixels, grid, layers).reshape(1, *grid, layers, -1)

    return Encoder(functools.partial(features, guide.params), guide.config.patch_size, side)


def _tallies(peers: Mapping[str, Peer], encode: Encoder, data: PreparedData) -> Rows:
    """Trains each peer on the train photos and their mirror images, with all labels, and scores it on val."""
    train, val = (sorted(split[at] for at in range(len(split))) for split in map(data.split, ("train", "val")))
    classes, photos = len(data.classes), []
    for _, photo, labels in progress_bar("Encoding", len(train), "photo", train):
        photos += [encode(photo, labels), encode(ImageOps.mirror(photo), labels[:, ::-1])]
    heads = {f"{name} at {encode.side} px": peer(photos, classes) for name, peer in peers.items()}
    rows: Rows = {title: {} for title in heads}
    for id_, photo, labels in progress_bar("Scoring", len(val), "photo", val):
        encoded = encode(photo, labels)
        for title, head in heads.items():
            found = resized(jnp.asarray(head(encoded)), labels.shape, channels_last=True).argmax(-1)
            rows[title][id_] = outlines.tally(labels, np.asarray(found), classes)
    return rows
