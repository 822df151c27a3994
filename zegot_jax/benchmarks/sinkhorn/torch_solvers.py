"""Sinkhorn in PyTorch, differentiated by unrolling: by kernel scaling, in the log domain, and through libraries."""

import functools
import math
import warnings
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import torch
from jaxtyping import Float

Value = TypeVar("Value")
Problems = Float[torch.Tensor, "*batch N M"]
Column = Float[torch.Tensor, "*batch N 1"]
Row = Float[torch.Tensor, "*batch 1 M"]
_CHECK_EVERY = 5


def peer_device() -> str:
    return "cuda" if jax.default_backend() == "gpu" and torch.cuda.is_available() else "cpu"


def finished(value: Value) -> Value:
    if peer_device() == "cuda":
        torch.cuda.synchronize()
    return value


def _scale(kernel: Problems, pixels: Row, iterations: int) -> tuple[Column, Row, Float[torch.Tensor, ""]]:
    """Both scalings after some iterations, and the largest marginal error."""
    prompt_mass, pixel_mass = 1 / kernel.shape[-2], 1 / kernel.shape[-1]
    for _ in range(iterations):
        prompts = prompt_mass / (kernel * pixels).sum(-1, keepdim=True)
        pixels = pixel_mass / (kernel * prompts).sum(-2, keepdim=True)
    with torch.no_grad():
        error = (prompts * (kernel * pixels).sum(-1, keepdim=True) - prompt_mass).abs().sum(-2).max()
    return prompts, pixels, error


def _kernel(scores: Problems, epsilon: float) -> Problems:
    return ((scores - 1) / epsilon).exp()


def _plan(kernel: Problems, prompts: Column, pixels: Row) -> Problems:
    return prompts * kernel * pixels


def objective(weights: Problems, plan: Problems, scores: Problems) -> Float[torch.Tensor, ""]:
    return (weights * plan * scores).sum() * math.prod(scores.shape[1:])


@functools.cache
def compiled(function: Callable[..., Value]) -> Callable[..., Value]:
    return torch.compile(function, dynamic=False, fullgraph=True)


@functools.lru_cache(maxsize=1)
def begin_case(shape: tuple[int, ...], epsilon: float) -> None:
    """PyTorch compiles only eight variants of a function, which a sweep would soon use up."""
    torch.compiler.reset()


def kernel_scaling(
    scores: Problems, epsilon: float, tolerance: float, max_iterations: int, compiles: bool = False
) -> tuple[Problems, int]:
    """The paper's Algorithm 1. Its kernel underflows for a small epsilon."""
    parts: list[Callable[..., Any]] = [_kernel, _scale, _plan]
    kernel_of, scale, plan_of = map(compiled, parts) if compiles else parts
    kernel = kernel_of(scores, epsilon)
    pixels = torch.ones_like(kernel[..., :1, :])
    for iterations in range(_CHECK_EVERY, max_iterations + _CHECK_EVERY, _CHECK_EVERY):  # noqa: B007
        prompts, pixels, error = scale(kernel, pixels, _CHECK_EVERY)
        if error < tolerance:
            break
    return plan_of(kernel, prompts, pixels), iterations


# Only the test for convergence is outside `torch.compile`.
compiled_scaling = functools.partial(kernel_scaling, compiles=True)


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


def with_pot(
    scores: Problems, epsilon: float, tolerance: float, max_iterations: int, method: str = "log_sinkhorn"
) -> tuple[Problems, int]:
    import ot

    l2_error = tolerance / math.sqrt(scores.shape[-2])  # POT's norm, within which the L1 error is within `tolerance`
    result = ot.solve_batch(1 - scores, epsilon, max_iter=max_iterations, tol=l2_error, method=method, grad="autodiff")
    return result.plan, int(result.log["n_iter"]) + 1


with_pot_scaling = functools.partial(with_pot, method="sinkhorn")


def with_geomloss(scores: Problems, epsilon: float, tolerance: float, max_iterations: int) -> tuple[Problems, int]:
    """It takes no tolerance, and lowers epsilon over all its iterations. Its gradient is made for the cost alone."""
    import geomloss.ot

    with warnings.catch_warnings(action="ignore", category=UserWarning):  # PyTorch's, about GeomLoss's own code
        return geomloss.ot.solve_batch(1 - scores, reg=epsilon, max_iter=max_iterations).plan, max_iterations
