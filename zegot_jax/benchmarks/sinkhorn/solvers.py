"""Each Sinkhorn method behind one interface. The work is `sum(weights · M·N · plan · scores)`, as in the model."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from zegot_jax.benchmarks import timing
from zegot_jax.benchmarks.sinkhorn.problems import Problems
from zegot_jax.mpot import transport_plan

_Scores = Float[Array, "count N M"]
_Solved = tuple[Float[Array, "count N M"], Int[Array, " count"]]  # the plans, and their iterations
_PATIENT = 2000


class Ready(NamedTuple):
    """A method bound to its input."""

    forward: Callable[[], Any]
    forward_backward: Callable[[], Any]
    plan: Problems
    gradient: Problems
    iterations: float
    compile_seconds: float | None
    megabytes: float
    device: str


@dataclasses.dataclass(frozen=True)
class Solver:
    title: str
    role: Literal["ours", "peer", "yardstick"]  # a yardstick does less than is asked, and is judged on time alone
    bind: Callable[[Problems, Problems, float, float, int], Ready]
    tolerance: float = 1e-5
    max_iterations: int = 100
    needs: tuple[str, ...] = ()

    def stopping_at(self, tolerance: float) -> "Solver":
        return dataclasses.replace(self, tolerance=tolerance, max_iterations=_PATIENT)


def _with_transport_plan(method: str, scores: _Scores, epsilon: float, tolerance: float, limit: int) -> _Solved:
    out = transport_plan(scores, epsilon, method=method, tolerance=tolerance, max_iterations=limit)
    return out.plan, out.iterations


def _with_plugins(scores: _Scores, epsilon: float, tolerance: float, limit: int) -> _Solved:
    """As a user of OTT would write it."""
    from ott.geometry.geometry import Geometry
    from ott.problems.linear.linear_problem import LinearProblem
    from ott.solvers.linear.sinkhorn import Sinkhorn

    from zegot_jax.mpot import NewtonInitializer, SchurImplicitDiff

    parts: dict[str, Any] = {"initializer": NewtonInitializer(), "implicit_diff": SchurImplicitDiff()}
    solver = Sinkhorn(threshold=tolerance, max_iterations=limit, inner_iterations=1, **parts)

    def solve(problem: Array) -> tuple[Array, Array]:
        out = solver(LinearProblem(Geometry(cost_matrix=-problem, epsilon=epsilon)))
        return out.matrix, jax.numpy.asarray(out.n_iters)

    return jax.vmap(solve)(scores)


def _softmax(scores: _Scores, epsilon: float, *_: Any) -> _Solved:
    """The least that any solver does: it gives the pixels their masses, and leaves the prompts' as they fall."""
    return jax.nn.softmax(scores / epsilon, axis=-2) / scores.shape[-1], jnp.zeros(len(scores), int)


def _bind_jax(
    solver: Callable[..., _Solved], scores: Problems, weights: Problems, epsilon: float, tolerance: float, limit: int
) -> Ready:
    def solve(scores: _Scores) -> _Solved:
        return solver(scores, epsilon, tolerance, limit)

    def objective(scores: _Scores, weights: _Scores) -> Float[Array, ""]:
        return (weights * solve(scores)[0] * scores).sum() * math.prod(scores.shape[1:])

    inputs = jax.device_put((scores, weights))
    both, seconds = timing.compile_timed(jax.jit(jax.value_and_grad(objective)), *inputs)
    gradient, memory = np.asarray(both(*inputs)[1]), both.memory_analysis()
    forward = jax.jit(solve)
    plan, iterations = jax.device_get(forward(inputs[0]))
    megabytes = (memory.temp_size_in_bytes + memory.output_size_in_bytes) / 1e6
    runs = (lambda: forward(inputs[0]), lambda: both(*inputs))
    return Ready(*runs, plan, gradient, float(iterations.mean()), seconds, megabytes, jax.devices()[0].device_kind)


def _bind_torch(
    function: str, scores: Problems, weights: Problems, epsilon: float, tolerance: float, limit: int
) -> Ready:
    import torch

    from zegot_jax.benchmarks.sinkhorn import torch_solvers

    solve = getattr(torch_solvers, function)
    objective = torch_solvers.objective
    if solve is torch_solvers.compiled_scaling:
        torch_solvers.begin_case(scores.shape, epsilon)
        objective = torch_solvers.compiled(objective)
    device = torch_solvers.peer_device()
    variable, weighting = torch.tensor(scores, device=device, requires_grad=True), torch.tensor(weights, device=device)

    def forward() -> Any:
        with torch.no_grad():
            return torch_solvers.finished(solve(variable, epsilon, tolerance, limit))

    def forward_backward() -> Any:
        plan, _ = solve(variable, epsilon, tolerance, limit)
        return torch_solvers.finished(torch.autograd.grad(objective(weighting, plan, variable), variable)[0])

    forward_backward()  # any compiling, which must not see the hooks below
    saved = {}

    def note(tensor: Any) -> Any:
        saved[tensor.untyped_storage().data_ptr()] = tensor.untyped_storage().nbytes()
        return tensor.detach()

    with torch.autograd.graph.saved_tensors_hooks(note, lambda tensor: tensor):
        gradient = forward_backward().cpu().numpy()
    plan, iterations = forward()
    megabytes = sum(saved.values()) / 1e6
    kind = "cpu" if device == "cpu" else jax.devices()[0].device_kind
    return Ready(forward, forward_backward, plan.cpu().numpy(), gradient, iterations, None, megabytes, kind)


def _method(name: str) -> Callable[..., Ready]:
    return functools.partial(_bind_jax, functools.partial(_with_transport_plan, name))


def _torch_peer(title: str, function: str, *needs: str) -> Solver:
    return Solver(title, "peer", functools.partial(_bind_torch, function), 1e-3, needs=("torch", *needs))


# The peers stop at OTT's default tolerance, 100 times looser than ours; the unrolled ones also at 100 iterations.
SOLVERS = {
    "implicit": Solver("ours: implicit", "ours", _method("implicit")),
    "ott_schur": Solver("ours: ott_schur, as in training", "ours", _method("ott_schur")),
    "ott_plugins": Solver("OTT with our plug-ins", "ours", functools.partial(_bind_jax, _with_plugins)),
    "ott_default": Solver("OTT implicit, defaults", "peer", _method("ott_default"), 1e-3, _PATIENT),
    "ott_implicit": Solver("OTT implicit, best setting", "peer", _method("ott_implicit"), 1e-3, _PATIENT),
    "ott_unrolled": Solver("OTT unrolled", "peer", _method("ott_unrolled"), 1e-3),
    "torch_scaling": _torch_peer("PyTorch kernel scaling", "kernel_scaling"),
    "torch_compiled": _torch_peer("PyTorch kernel scaling, compiled", "compiled_scaling"),
    "torch": _torch_peer("PyTorch log domain", "log_domain"),
    "pot": _torch_peer("POT batched, log domain", "with_pot", "ot"),
    "pot_scaling": _torch_peer("POT batched, kernel scaling", "with_pot_scaling", "ot"),
    "geomloss": _torch_peer("GeomLoss", "with_geomloss", "geomloss"),
}
# The fastest peer of each library again, run until it is as accurate as ours.
SOLVERS |= {
    f"{name}_equal": dataclasses.replace(SOLVERS[name].stopping_at(1e-5), title=f"{SOLVERS[name].title}, tight")
    for name in ("ott_implicit", "torch_compiled", "pot_scaling")
}
SOLVERS |= {
    "constant": Solver("plan held constant", "yardstick", _method("constant")),
    "softmax": Solver("a bare softmax", "yardstick", functools.partial(_bind_jax, _softmax)),
}
