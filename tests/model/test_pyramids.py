"""With several layers to a level, and a grid on which every atrous rate reaches another cell."""

import jax
import numpy as np
import pytest

from tests import oracle
from tests.training.stepping import shaken
from zegot_jax.model.decoders import DECODERS, DecoderInputs
from zegot_jax.model.settings import ModelSettings
from zegot_jax.model.zegot import initial_key

RNG = np.random.default_rng(0)
PATCHES, TEXT = (oracle.unit(RNG.standard_normal(shape, np.float32)) for shape in ((1, 7, 21, 6, 4), (1, 3, 2, 4)))
SCORES = np.einsum("lhwd,knd->lhwk", PATCHES[0], TEXT[0])


def decode(name):
    decoder, encoded = DECODERS[name](ModelSettings(decoder_width=16)), DecoderInputs(PATCHES, TEXT, TEXT, None)
    shapes = jax.eval_shape(decoder.init, initial_key(0), encoded)
    variables = shaken(jax.tree.map(lambda leaf: np.full(leaf.shape, leaf.ndim == 1, np.float32), shapes), 0)
    logits = jax.jit(decoder.apply)(variables, encoded).logits
    return np.moveaxis(logits[0], 0, -1), variables["params"]["pyramid"]


@pytest.mark.accelerator
@pytest.mark.parametrize("as_on_an_accelerator", [False, True])
def test_the_papers_decoder_equals_numpy(request, as_on_an_accelerator):
    if as_on_an_accelerator:
        request.getfixturevalue("accelerator_forms")
    found, weights = decode("fpn")
    np.testing.assert_allclose(found, oracle.decoder(weights, SCORES), atol=1e-4)


@pytest.mark.accelerator
def test_the_shared_decoder_reads_each_class_with_its_lead_over_the_best():
    found, weights = decode("shared")
    for index in range(3):
        own = np.stack([SCORES[..., index], SCORES[..., index] - SCORES.max(-1)], axis=-1)
        np.testing.assert_allclose(found[..., index], oracle.decoder(weights, own)[..., 0], atol=1e-4)
