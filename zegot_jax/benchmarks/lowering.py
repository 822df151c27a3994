"""The training step at any size, from shapes alone: for hardware that is not at hand, and for memory estimates."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from ml_collections import ConfigDict

from zegot_jax.clip.random_weights import shapes_only_clip
from zegot_jax.data.classes import training_view
from zegot_jax.data.sources import source_of
from zegot_jax.runs.settings import data_settings
from zegot_jax.training import devices
from zegot_jax.training.step import Trainer

_IMAGES_PER_DEVICE = 2


def _step_and_shapes(config: ConfigDict, architecture: Any, precision: str) -> tuple[Any, Any]:
    clip = shapes_only_clip(architecture, precision)
    classes = training_view(source_of(config.data.name).class_list(data_settings(config)), config.training.setting)[0]
    # The stand-in tokenizer spells words out, and the real one has about one token a word.
    classes = dataclasses.replace(classes, texts=tuple("a " * len(text.split()) for text in classes.texts))
    trainer, count = Trainer.of(config, clip, classes), jax.local_device_count()
    batch = (_IMAGES_PER_DEVICE * config.accumulation_steps, config.data.crop_size, config.data.crop_size)
    state = trainer.state_from(jax.eval_shape(trainer.initial, jax.random.key(0)))
    inputs = (state, trainer.class_input(count), np.empty((*batch, 3), np.uint8), np.empty(batch, np.int16), np.False_)
    return devices.parallel(trainer.step), jax.tree.map(
        lambda x: jax.ShapeDtypeStruct((count, *x.shape), x.dtype), inputs
    )


def export_step(config: ConfigDict, architecture: Any, platforms: Sequence[str]) -> jax.export.Exported:
    step, shapes = _step_and_shapes(config, architecture, "bfloat16")
    leaves, structure = jax.tree.flatten(shapes)

    def on_leaves(*arrays: Any) -> list[Any]:
        return jax.tree.leaves(step(*jax.tree.unflatten(structure, arrays)))

    return jax.export.export(jax.jit(on_leaves), platforms=platforms)(*leaves)


def estimated_megabytes(config: ConfigDict, architecture: Any) -> float:
    """What this machine's compiler plans for one device: arguments, results and scratch space."""
    step, shapes = _step_and_shapes(config, architecture, "float32" if jax.default_backend() == "cpu" else "bfloat16")
    plan = step.lower(*shapes).compile().memory_analysis()
    return (
        plan.argument_size_in_bytes + plan.output_size_in_bytes - plan.alias_size_in_bytes + plan.temp_size_in_bytes
    ) / 1e6
