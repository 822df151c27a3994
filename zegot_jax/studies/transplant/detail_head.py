"""The stronger peer, in PyTorch: a small convolutional head on several of a tower's layers and on the pixels."""

from collections.abc import Sequence

import numpy as np
import torch
from jaxtyping import Float, Int
from torch import Tensor, nn
from torch.nn import functional

from zegot_jax.classes import VOID
from zegot_jax.studies.transplant import peer_recipe
from zegot_jax.studies.transplant.peer_recipe import BATCH, CELLS, Encoded, Head

_JITTER = 0.2
_MEAN, _STD = np.array([[0.485, 0.456, 0.406], [0.229, 0.224, 0.225]], np.float32)


def _resized(maps: Float[Tensor, "B C h w"], size: Sequence[int]) -> Float[Tensor, "B C H W"]:
    return functional.interpolate(maps, tuple(size), mode="bilinear")


def _unit(inputs: int, outputs: int, stride: int = 1) -> nn.Module:
    return nn.Sequential(nn.Conv2d(inputs, outputs, 3, stride, 1), nn.GroupNorm(4, outputs), nn.GELU())


class _Detail(nn.Module):
    """Each cell takes a convex mix of a linear layer's logits at itself and a patch away, and then a correction."""

    def __init__(self, layers: int, width: int, classes: int) -> None:
        super().__init__()
        self.linear = nn.Conv2d(width, classes, 1)
        self.mix = nn.Sequential(nn.Dropout2d(0.2), nn.Conv2d(layers * width, 32, 1), nn.GELU())
        self.stem = nn.Sequential(_unit(3, 16, stride=2), _unit(16, 16, stride=2))
        self.fuse = nn.Sequential(_unit(48, 32), _unit(32, 32))
        self.correction, self.choice = nn.Conv2d(32, classes, 1), nn.Conv2d(32, 9, 1)
        for weight in (*self.correction.parameters(), *self.choice.parameters()):
            nn.init.zeros_(weight)

    def forward(self, features: Float[Tensor, "B C h w"], pixels: Float[Tensor, "B 3 _H _W"]) -> Tensor:
        height, width = size = [CELLS * side for side in features.shape[-2:]]
        cells = self.fuse(torch.cat([_resized(self.mix(features), size), self.stem(pixels)], 1))
        logits = self.linear(features[:, -self.linear.in_channels :])
        padded = functional.pad(_resized(logits, size), [CELLS] * 4, mode="replicate")
        weights = (self.choice(cells) + 2 * (torch.arange(9) == 4)[:, None, None]).softmax(1)
        shifts = [(CELLS * y, CELLS * x) for y in range(3) for x in range(3)]
        mixed = (weights[:, [at]] * padded[..., y : y + height, x : x + width] for at, (y, x) in enumerate(shifts))
        return sum(mixed) + self.correction(cells)


def _inputs(batch: Encoded) -> tuple[Float[Tensor, "B C h w"], Float[Tensor, "B 3 _H _W"]]:
    pixels = (batch.pixels / np.float32(255) - _MEAN) / _STD
    features = torch.from_numpy(batch.features).flatten(3).float()
    return features.permute(0, 3, 1, 2), torch.from_numpy(pixels).permute(0, 3, 1, 2)


def _cross_entropy_and_dice(logits: Float[Tensor, "B K H W"], labels: Int[Tensor, "B H W"]) -> Tensor:
    truth = labels[:, None] == torch.arange(logits.shape[1])[:, None, None]
    probabilities = logits.softmax(1) * (labels != VOID)[:, None]
    area, mass, overlap = (part.sum((0, 2, 3)) for part in (truth, probabilities, probabilities * truth))
    dice = 1 - 2 * overlap / (mass + area + 1)
    return functional.cross_entropy(logits, labels, ignore_index=VOID) + dice[area > 0].mean()


def train(photos: Sequence[Encoded], classes: int) -> Head:
    torch.manual_seed(0)
    layers, width = photos[0].features.shape[-2:]
    head = _Detail(layers, width, classes).to(memory_format=torch.channels_last)  # type: ignore[call-overload]
    optimizer = torch.optim.AdamW(head.parameters(), peer_recipe.RATE, weight_decay=peer_recipe.DECAY)
    schedule = torch.optim.lr_scheduler.OneCycleLR(
        optimizer, peer_recipe.RATE, total_steps=peer_recipe.STEPS, pct_start=peer_recipe.WARM_UP
    )
    for batch in peer_recipe.batches(photos, "Training the detail head"):
        features, pixels = _inputs(batch)
        contrast, tint = 1 + _JITTER * torch.randn(BATCH, 1, 1, 1), _JITTER * torch.randn(BATCH, 3, 1, 1)
        optimizer.zero_grad()
        _cross_entropy_and_dice(head(features, pixels * contrast + tint), torch.tensor(batch.labels).long()).backward()
        optimizer.step()
        schedule.step()
    head.eval().requires_grad_(False)
    return lambda photo: head(*_inputs(Encoded(*(part[None] for part in photo))))[0].permute(1, 2, 0).numpy()
