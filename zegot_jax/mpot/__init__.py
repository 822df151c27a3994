"""Batched transport plans between prompts and pixels, and their gradients."""

from zegot_jax.mpot.solver import Transport, transport_plan

__all__ = ["Transport", "transport_plan"]
