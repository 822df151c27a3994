"""OTSeg's decoder, in which the text attends to the patches, and our variant of it on a finer grid."""

import flax.linen as nn
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from zegot_jax.clip.towers.layers import l2_normalize
from zegot_jax.layers import Keys, dropout, for_use, resized
from zegot_jax.model.decoders.interface import Decoded, Decoder, DecoderInputs
from zegot_jax.model.matching import solve_plans

_LAYERS = 3
_FEED_FORWARD_RATIO = 4
Queries = Float[Array, "B K N D"]


def _dense(width: int, name: str) -> nn.Dense:
    return nn.Dense(width, kernel_init=nn.initializers.normal(0.02), name=name)


class AttentionDecoder(Decoder):
    """OTSeg's decoder (Kim, Oh and Ye, 2024): text queries read the patches, with a transport plan as attention."""

    tied_to_classes = False  # classes never meet, and the patches are never updated
    reads_all_layers = False

    @nn.nowrap
    def _grid(self, layers: Float[Array, "B L h w D"]) -> Float[Array, "B _h _w D"]:
        return layers[:, -1]

    @nn.compact
    def __call__(self, inputs: DecoderInputs) -> Decoded:
        grid, queries = self._grid(inputs.patches), inputs.queries
        patches = grid.reshape(grid.shape[0], -1, grid.shape[-1])
        width, maps, unconverged = queries.shape[-1], [], jnp.zeros(grid.shape[0], jnp.int32)
        for layer in range(_LAYERS):
            asked = l2_normalize(_dense(width, f"query_{layer}")(queries))
            offered = l2_normalize(_dense(width, f"key_{layer}")(patches))
            scores = jnp.einsum("bknd,bmd->bknm", asked, offered, precision="highest")
            transport = solve_plans(scores, self.settings.mpot)
            unconverged += (~transport.converged).sum(1)
            maps.append(scores[0, 0].size * (transport.plan * scores).sum(2))
            if layer < _LAYERS - 1:  # the last layer's map is made before its update, which nothing would read
                values = _dense(width, f"value_{layer}")(patches)
                queries = self._update(layer, queries, transport.plan, values, for_use(inputs.keys, layer))
        *earlier, last = maps
        logits = last * jnp.exp(sum(map(jax.nn.log_sigmoid, earlier)) / len(earlier))
        return Decoded(logits.reshape(*logits.shape[:2], *grid.shape[1:3]), unconverged)

    @nn.nowrap
    def _update(
        self, layer: int, queries: Queries, plan: Float[Array, "B K N M"], values: Float[Array, "B M D"], keys: Keys
    ) -> Queries:
        def norm(name: str) -> nn.LayerNorm:
            return nn.LayerNorm(epsilon=1e-5, use_fast_variance=False, name=f"{name}_{layer}")

        def drop(array: Array, use: int) -> Array:
            return dropout(array, self.settings.dropout, for_use(keys, use))

        width = queries.shape[-1]
        attended = _dense(width, f"output_{layer}")(jnp.einsum("bknm,bmd->bknd", drop(plan, 3), values))
        queries = norm("attention_norm")(queries + drop(attended, 0))
        hidden = drop(nn.relu(_dense(_FEED_FORWARD_RATIO * width, f"expand_{layer}")(queries)), 1)
        return norm("feed_forward_norm")(queries + drop(_dense(width, f"contract_{layer}")(hidden), 2))


class FineAttentionDecoder(AttentionDecoder):
    """Not in OTSeg: a feature for each quarter of a patch. The earlier layers still know where in it an edge lies."""

    reads_all_layers = True

    @nn.nowrap
    def _grid(self, layers: Float[Array, "B L h w D"]) -> Float[Array, "B _h _w D"]:
        return _QuarterPatches(name="quarters")(layers)


class _QuarterPatches(nn.Module):
    @nn.compact
    def __call__(self, layers: Float[Array, "B L h w D"]) -> Float[Array, "B 2*h 2*w D"]:
        batch, _, height, width, size = layers.shape
        shape = (batch, 2 * height, 2 * width, size)
        side_by_side = jnp.moveaxis(layers, 1, 3).reshape(batch, height, width, -1)
        corrections = _dense(4 * size, "corrections")(side_by_side).reshape(batch, height, width, 2, 2, size)
        return resized(layers[:, -1], shape[1:3], channels_last=True) + corrections.swapaxes(2, 3).reshape(shape)
