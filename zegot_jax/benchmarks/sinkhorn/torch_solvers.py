"""Sinkhorn in PyTorch, differentiated by unrolling: by hand in the log domain, and through POT."""

import math
from typing import TypeVar

import jax
import torch
from jaxtyping import Float

Value = TypeVar("Value")
Problems = Float[torch.Tensor, "*batch N M"]
_CHECK_EVERY = 5


def peer_device() -> str:
    return "cuda" if jax.default_backend() == "gpu" and torch.cuda.is_available() else "cpu"


def finished(value: Value) -> Value:
    if peer_device() == "cuda":
        torch.cuda.synchronize()
    return value


def log_domain(scores: Problems, epsilon: float, tolerance: float, max_iterations: int) -> tuple[Problems, int]:
    """Stops when every problem's marginal error is below `tolerance`."""
    prompts, pixels = scores.shape[-2:]
    logits = (scores - 1) / epsilon
    g = torch.zeros_like(logits[..., :1, :])
    for iteration in range(1, max_iterations + 1):
        f = -math.log(prompts) - (logits + g).logsumexp(-1, keepdim=True)
        g = -math.log(pixels) - (logits + f).logsumexp(-2, keepdim=True)
        if iteration % _CHECK_EVERY == 0:
            with torch.no_grad():
                if ((logits + f + g).exp().sum(-1) - 1 / prompts).abs().sum(-1).max() < tolerance:
                    break
    return (logits + f + g).exp(), iteration


def with_pot(scores: Problems, epsilon: float, tolerance: float, max_iterations: int) -> tuple[Problems, int]:
    import ot

    result = ot.solve_batch(
        1 - scores, epsilon, max_iter=max_iterations, tol=tolerance, method="log_sinkhorn", grad="autodiff"
    )
    return result.plan, int(result.log["n_iter"]) + 1
