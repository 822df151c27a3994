"""Dropout whose draws belong to an image, and so do not depend on the batch that it is in."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Key

Keys = Key[Array, " B"] | None  # one for each image; None outside training


def for_use(keys: Keys, use: int) -> Keys:
    """Independent keys for each numbered use."""
    return None if keys is None else jax.vmap(jax.random.fold_in, (0, None))(keys, use)


def dropout(values: Float[Array, "*shape"], rate: Float[Array, "..."] | float, keys: Keys) -> Float[Array, "*shape"]:
    if keys is None or (isinstance(rate, float) and not rate):
        return values
    kept = jax.vmap(lambda key: jax.random.bernoulli(key, 1 - rate, values.shape[1:]))(keys)
    return jnp.where(kept, values / (1 - rate), 0)
