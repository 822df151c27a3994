"""Each Sinkhorn method behind one interface. The work is `sum(weights · M·N · plan · scores)`, as in the model."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from zegot_jax.benchmarks import timing
from zegot_jax.mpot import transport_plan

Problems = Float[np.ndarray, "count N M"]


class Ready(NamedTuple):
    """A method bound to its input."""

    forward: Callable[[], Any]
    forward_backward: Callable[[], Any]
    plan: Problems
    gradient: Problems
    iterations: float
    compile_seconds: float | None
    megabytes: float


@dataclasses.dataclass(frozen=True)
class Solver:
    title: str
    bind: Callable[[Problems, Problems, float, float, int], Ready]
    tolerance: float
    max_iterations: int
    needs: tuple[str, ...] = ()


def _bind_jax(method: str, scores: Problems, weights: Problems, epsilon: float, tolerance: float, limit: int) -> Ready:
    solve = functools.partial(transport_plan, epsilon=epsilon, method=method, tolerance=tolerance, max_iterations=limit)

    def objective(scores: Any, weights: Any) -> Any:
        return (weights * solve(scores).plan * scores).sum() * math.prod(scores.shape[1:])

    inputs = jax.device_put((scores, weights))
    both, seconds = timing.compile_timed(jax.jit(jax.value_and_grad(objective)), *inputs)
    gradient, memory = np.asarray(both(*inputs)[1]), both.memory_analysis()
    forward = jax.jit(solve)
    out = forward(inputs[0])
    megabytes = (memory.temp_size_in_bytes + memory.output_size_in_bytes) / 1e6
    runs = (lambda: forward(inputs[0]), lambda: both(*inputs))
    return Ready(*runs, np.asarray(out.plan), gradient, float(out.iterations.mean()), seconds, megabytes)


def _bind_torch(
    function: str, scores: Problems, weights: Problems, epsilon: float, tolerance: float, limit: int
) -> Ready:
    import torch

    from zegot_jax.benchmarks.sinkhorn import torch_solvers

    solve = getattr(torch_solvers, function)
    device = torch_solvers.peer_device()
    variable, weighting = torch.tensor(scores, device=device, requires_grad=True), torch.tensor(weights, device=device)

    def forward() -> Any:
        with torch.no_grad():
            return torch_solvers.finished(solve(variable, epsilon, tolerance, limit))

    def forward_backward() -> Any:
        plan, _ = solve(variable, epsilon, tolerance, limit)
        objective = (weighting * plan * variable).sum() * math.prod(scores.shape[1:])
        return torch_solvers.finished(torch.autograd.grad(objective, variable)[0])

    forward_backward()  # any compiling, which must not see the hooks below
    saved = {}

    def note(tensor: Any) -> Any:
        saved[tensor.untyped_storage().data_ptr()] = tensor.untyped_storage().nbytes()
        return tensor.detach()

    with torch.autograd.graph.saved_tensors_hooks(note, lambda tensor: tensor):
        gradient = forward_backward().cpu().numpy()
    plan, iterations = forward()
    return Ready(forward, forward_backward, plan.cpu().numpy(), gradient, iterations, None, sum(saved.values()) / 1e6)


def _torch_peer(title: str, function: str, *needs: str) -> Solver:
    return Solver(title, functools.partial(_bind_torch, function), 1e-3, 100, ("torch", *needs))


# The peers stop at OTT's default tolerance, 100 times looser than ours; the unrolled ones also at 100 iterations.
SOLVERS = {
    "implicit": Solver("ours", functools.partial(_bind_jax, "implicit"), 1e-5, 100),
    "ott_default": Solver("OTT implicit, defaults", functools.partial(_bind_jax, "ott_default"), 1e-3, 2000),
    "ott_implicit": Solver("OTT implicit, best setting", functools.partial(_bind_jax, "ott_implicit"), 1e-3, 2000),
    "ott_unrolled": Solver("OTT unrolled", functools.partial(_bind_jax, "ott_unrolled"), 1e-3, 100),
    "constant": Solver("plan held constant", functools.partial(_bind_jax, "constant"), 1e-5, 100),
    "torch_scaling": _torch_peer("PyTorch kernel scaling", "kernel_scaling"),
    "torch_compiled": _torch_peer("PyTorch kernel scaling, compiled", "compiled_scaling"),
    "torch": _torch_peer("PyTorch log domain", "log_domain"),
    "pot": _torch_peer("POT unrolled", "with_pot", "ot"),
}
# The fastest peer of each library again, run until it is as accurate as ours.
SOLVERS |= {
    f"{name}_equal": dataclasses.replace(
        SOLVERS[name], title=f"{SOLVERS[name].title}, to 1e-5", tolerance=1e-5, max_iterations=2000
    )
    for name in ("ott_implicit", "torch_compiled")
}
