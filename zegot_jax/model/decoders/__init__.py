"""The decoders, which give the paper's Y. To add one, subclass `Decoder` in a file of its own and name it here."""

from zegot_jax.model.decoders.attention import AttentionDecoder, FineAttentionDecoder
from zegot_jax.model.decoders.base import Decoder
from zegot_jax.model.decoders.fpn import FpnDecoder
from zegot_jax.model.decoders.shared import SharedDecoder

# By the value of `model.decoder`.
DECODERS: dict[str, type[Decoder] | None] = {
    "fpn": FpnDecoder,
    "shared": SharedDecoder,
    "attention": AttentionDecoder,
    "fine_attention": FineAttentionDecoder,
    "none": None,
}
