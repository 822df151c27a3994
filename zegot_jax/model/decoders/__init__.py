"""The decoders, which give the paper's Y. To add one, subclass `Decoder` and name it in `DECODERS`."""

from zegot_jax.model.decoders.attention import AttentionDecoder, FineAttentionDecoder
from zegot_jax.model.decoders.interface import Decoded, Decoder, DecoderInputs
from zegot_jax.model.decoders.pyramid import FpnDecoder, SharedDecoder

__all__ = ["DECODERS", "Decoded", "Decoder", "DecoderInputs"]

# By the value of `model.decoder`.
DECODERS: dict[str, type[Decoder] | None] = {
    "fpn": FpnDecoder,
    "shared": SharedDecoder,
    "attention": AttentionDecoder,
    "fine_attention": FineAttentionDecoder,
    "none": None,
}
