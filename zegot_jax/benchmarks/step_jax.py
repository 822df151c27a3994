"""Our side of the step benchmark, on one device."""

import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from zegot_jax.benchmarks import timing
from zegot_jax.benchmarks.workload import Setup, Workload
from zegot_jax.clip.model import Clip
from zegot_jax.inference.predictor import Predictor
from zegot_jax.inference.segmenter import Segmenter
from zegot_jax.model import prompts
from zegot_jax.training import devices, losses

_CEILING_SIDE = 2048


def measure(workload: Workload) -> dict[str, Any]:
    setup = workload.set_up()
    result = _training_step(setup, workload.repeats)
    statistics = jax.local_devices()[0].memory_stats()
    result["peak_megabytes"] = statistics["peak_bytes_in_use"] / 1e6 if statistics else timing.peak_host_megabytes()
    return result | _parts(setup, workload.repeats) | _inference(setup, workload) | _ceiling(setup.trainer.model.clip)


def _training_step(setup: Setup, repeats: int) -> dict[str, Any]:
    trainer, count = setup.trainer, jax.local_device_count()
    # Each device gets the same images, so the time is that of one device's step.
    state, *inputs = devices.replicate(
        (trainer.state_from(setup.stored), trainer.class_input(count), *setup.batch, False)
    )
    step = devices.parallel(trainer.step)

    def advance() -> Any:
        nonlocal state
        state, metrics = step(state, *inputs)
        return state, metrics

    start = time.perf_counter()
    loss = devices.unreplicate(advance()[1])["loss"]
    first = time.perf_counter() - start
    steady = timing.measure(advance, repeats)
    return {"training step": steady, "compile_seconds": first - steady["median_ms"] / 1000, "first_loss": float(loss)}


def _parts(setup: Setup, repeats: int) -> dict[str, Any]:
    """Each part compiled alone, with its backward pass where training has one."""
    trainer, model = setup.trainer, setup.trainer.model
    clip_params, params, pixels = jax.device_put((model.clip.params, setup.stored["params"], setup.batch.pixels))
    labels, count = jnp.maximum(setup.batch.labels.astype(np.int32), -1), len(trainer.classes)
    result: dict[str, Any] = {}
    flops = {}

    def timed(name: str, function: Callable[..., Any], *arguments: Any) -> Any:
        compiled, _ = timing.compile_timed(jax.jit(function), *arguments)
        result[name] = timing.measure(lambda: compiled(*arguments), repeats)
        flops[name] = compiled.cost_analysis()["flops"]
        return compiled(*arguments)

    def with_backward(function: Callable[..., Any]) -> Callable[..., Any]:
        def both(variable: Any, *constants: Any) -> Any:
            value, pullback = jax.vjp(lambda v: function(v, *constants), variable)
            return value, pullback(value)

        return both

    def embed(params: Any, clip_params: Any) -> Any:
        return prompts.embed_classes(model.clip, clip_params, params, trainer.class_input(1))[:count]

    def branches(variables: Any, features: Any) -> Any:
        return model.segment(variables[0], features, variables[1])[:2]

    def loss(logits: Any, labels: Any) -> Any:
        totals = losses.count_labelled(labels >= 0)
        return [losses.segmentation_losses(branch, labels, jnp.ones(count, bool), totals) for branch in logits]

    features = timed("image tower", model.encode_images, clip_params, pixels)
    text, _ = timed("text tower", with_backward(embed), {"context": params["context"]}, clip_params)
    logits, _ = timed("scores, MPOT and decoder", with_backward(branches), (params["head"], text), features)
    timed("loss", with_backward(loss), logits, labels)
    tower = _tower_flops(model.clip, *pixels.shape[:2])
    return result | {
        "flops": {"image tower": tower, "training step": tower + sum(flops.values()) - flops["image tower"]}
    }


def _tower_flops(clip: Clip, images: int, side: int) -> float:
    """By hand, because the compiler counts the body of a loop once."""
    vision, tokens = clip.config.vision_config, (side // clip.patch_size) ** 2 + 1
    width = vision.hidden_size
    block = 4 * width + 2 * vision.intermediate_size + 2 * tokens + clip.embedding_size
    return 2.0 * images * tokens * width * (clip.num_layers * block + 3 * clip.patch_size**2)


def _inference(setup: Setup, workload: Workload) -> dict[str, Any]:
    """From uint8 arrays to label maps, through `predict`."""
    classes = setup.trainer.classes
    predictor = Predictor(setup.trainer.model, setup.stored["params"], classes)
    segmenter = Segmenter(predictor, classes, workload.crop_size, 0.0, workload.images)
    photos = list(setup.batch.pixels) * jax.local_device_count()
    return {"batch inference": timing.measure(lambda: segmenter.predict(photos), workload.repeats)}


def _ceiling(clip: Clip) -> dict[str, float]:
    side = _CEILING_SIDE * (1 if jax.default_backend() == "cpu" else 4)
    matrix, product = jnp.ones((side, side), clip.precision), jax.jit(jnp.matmul)
    return {"ceiling_gflops": 2 * side**3 / timing.measure(lambda: product(matrix, matrix), 5, 0.5)["median_ms"] / 1e6}
