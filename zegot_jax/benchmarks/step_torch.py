"""The PyTorch side of the step benchmark."""

import gc
from typing import Any

import torch

from zegot_jax.benchmarks import timing
from zegot_jax.benchmarks.torch_sinkhorn import finished, peer_device
from zegot_jax.benchmarks.torch_zegot import TorchZegOT
from zegot_jax.benchmarks.workload import Workload


def measure(workload: Workload) -> dict[str, Any]:
    setup, device = workload.set_up(), peer_device()
    peer = TorchZegOT(setup.trainer.model, setup.stored["params"], setup.trainer.classes, device)
    pixels, labels = (torch.tensor(array, device=device) for array in setup.batch)
    del setup  # the JAX copy of CLIP is not the peer's memory
    gc.collect()
    optimizer = torch.optim.AdamW(peer.params.values(), 2e-4 / 1500, weight_decay=0.01)
    losses = []

    def step() -> None:
        optimizer.zero_grad()
        loss = peer.loss(pixels, labels)
        loss.backward()
        optimizer.step()
        losses.append(finished(loss.item()))

    result: dict[str, Any] = {"training step": timing.measure(step, workload.repeats), "first_loss": losses[0]}
    result["peak_megabytes"] = (
        torch.cuda.max_memory_allocated() / 1e6 if device == "cuda" else timing.peak_host_megabytes()
    )
    text = peer.encode_text().detach()
    parts = {
        "image tower": lambda: finished(peer.encode_images(pixels)),
        "text tower": lambda: finished(peer.encode_text().sum().backward()),
        "batch inference": lambda: finished(peer.predict(pixels, text)),
    }
    return result | {name: timing.measure(work, workload.repeats) for name, work in parts.items()} | {"device": device}
