"""The PyTorch side of the step benchmark."""

import gc
import logging
from typing import Any

import torch

from zegot_jax.benchmarks import timing
from zegot_jax.benchmarks.sinkhorn.torch_solvers import finished, peer_device
from zegot_jax.benchmarks.step.side import Side, Times
from zegot_jax.benchmarks.step.torch_scclip import TorchScClip
from zegot_jax.benchmarks.step.torch_zegot import TorchZegOT
from zegot_jax.benchmarks.step.workload import Workload


def prepare(workload: Workload) -> Side:
    logging.getLogger("transformers").setLevel(logging.ERROR)  # it announces a good conversion as a warning
    setup, device = workload.set_up(on_devices=False), peer_device()
    peer = TorchZegOT(setup.trainer.model, setup.state.params, setup.trainer.classes, device)
    pixels, labels = (torch.tensor(array, device=device) for array in setup.batch)
    photos, texts = [torch.tensor(photo, device=device) for photo in setup.photos], setup.trainer.classes.texts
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

    text = peer.encode_text().detach()
    works = {
        "training step": step,
        "image tower": lambda: finished(peer.encode_images(pixels)),
        "text tower": lambda: finished(peer.encode_text().sum().backward()),
        "batch inference": lambda: finished(peer.predict(pixels, text)),
    }
    if photos:
        untrained = TorchScClip(peer, texts)
        works["untrained path"] = lambda: finished([untrained.logits(photo).max(0).indices.cpu() for photo in photos])

    def report(times: Times) -> dict[str, Any]:
        peak = torch.cuda.max_memory_allocated() / 1e6 if device == "cuda" else timing.peak_host_megabytes()
        return {**times, "first_loss": losses[0], "peak_megabytes": peak, "device": device}

    return Side(works, report)
