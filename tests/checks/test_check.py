"""`zegot check` from end to end, and its comparison of the devices with the CPU."""

import json

import jax
import jax.numpy as jnp
import pytest

from tests import helpers
from tests.checks.test_lines import assert_fails, line_of
from tests.guide.dinov2 import write_guide
from zegot_jax import layers
from zegot_jax.checks import agreement, inputs, pace
from zegot_jax.checks.sides import Side
from zegot_jax.clip.towers import attention
from zegot_jax.runs.configs.loading import overridden
from zegot_jax.runs.records.resuming import Request


def checked(zegot, settings, folder):
    flags = *helpers.flags(settings), "--workdir", folder / "run", "--json", folder / "check.json"
    status, output = zegot("check", "--config", "custom", *flags)
    return status, output, {line["name"]: line for line in json.loads((folder / "check.json").read_text())["lines"]}


def test_one_failure_hides_no_other_and_sets_the_status(zegot, settings, tmp_path):
    nowhere = {"data.root": tmp_path / "no_data", "clip.source": tmp_path / "no_clip"}
    status, output, lines = checked(zegot, settings | nowhere, tmp_path)
    assert (status, "These checks failed: data, CLIP." in output) == (2, True)
    assert [lines[name]["status"] for name in ("devices", "data", "CLIP", "settings")] == [
        *("ok", "failed", "failed", "skipped")
    ]


@pytest.mark.slow
def test_a_sound_set_up_passes_and_leaves_no_run(zegot, settings, tmp_path):
    sound = {"clip.source": "mini", "model.guide": write_guide(tmp_path / "guide"), "data.views": 2}
    sound |= {"training.teacher": "live", "model.decoder": "none"}  # less to compile
    status, output, lines = checked(zegot, settings | sound, tmp_path)
    assert status == 0, output
    assert not (tmp_path / "run").exists()
    assert lines["recognition"]["status"] == "unknown"  # it has never heard of a cat
    compared = {name: line["figures"] for name, line in lines.items() if "bound" in line["figures"]}
    parts = {f"gradient of {part}" for part in ("the prompts", "Q", "the guide's head")}
    assert (
        compared.keys() == {"image towers", "text tower", "attention", "attention for a TPU", "plans", "loss"} | parts
    )
    assert all(0 < compared[name]["error"] < compared[name]["bound"] for name in {"image towers", "text tower"} | parts)
    assert lines["duration"]["figures"]["training_hours"] > 0


def comparison_of(config, folder, **changes):
    request = Request.of(overridden(config, {key.replace("__", "."): value for key, value in changes.items()}))
    return agreement.Comparison(inputs.settings(request, folder).product, inputs.clip(request).product)


@pytest.mark.slow
def test_a_wrong_form_of_attention_is_caught(config, tmp_path, monkeypatch):
    comparison, tpu = comparison_of(config, tmp_path, data__crop_size=184), Side.accelerator("tpu")  # 530 tokens
    assert line_of(comparison.attention, tpu)[0] == "ok"
    right, plain = attention._scoring_twice, jax.nn.dot_product_attention
    monkeypatch.setattr(attention, "_scoring_twice", lambda q, k, v, bias: right(jax.lax.stop_gradient(q), k, v, bias))
    assert_fails("float32", comparison.attention, tpu)
    assert line_of(comparison.attention, Side.accelerator())[0] == "ok"

    def swapped_in_bfloat16(q, k, v, *arguments, **options):
        return plain(*((q, v, k) if q.dtype == jnp.bfloat16 else (q, k, v)), *arguments, **options)

    monkeypatch.setattr(jax.nn, "dot_product_attention", swapped_in_bfloat16)
    assert_fails("clip.precision=float32", comparison.image_towers)
    assert_fails("clip.precision=float32", comparison.text_tower)


@pytest.mark.slow
def test_a_wrong_form_of_the_solver_is_caught(config, tmp_path, monkeypatch):
    def slightly_wrong(scores, mpot, right=agreement.solve_plans):
        return right(jax.lax.platform_dependent(scores, cpu=lambda x: x, default=lambda x: 1.01 * x), mpot)

    monkeypatch.setattr(agreement, "solve_plans", slightly_wrong)
    assert_fails("Do not train here", comparison_of(config, tmp_path).plans)


@pytest.mark.slow
def test_a_wrong_form_of_the_decoder_is_caught(config, tmp_path, monkeypatch):
    native = layers.Convolution._native
    monkeypatch.setattr(layers.Convolution, "_native", lambda self, maps, kernel: native(self, maps, kernel[::-1]))
    comparison = comparison_of(config, tmp_path, model__matching="none")
    assert comparison.gradient_lines()["gradient of the decoder"](comparison.loss().product).status == "failed"
    monkeypatch.setattr(layers.Convolution, "_native", lambda *arguments: native(*arguments) * jnp.nan)
    loss = comparison.loss()
    assert [loss.status, *(judge(loss.product).status for judge in comparison.gradient_lines().values())] == 4 * [
        "failed"
    ]


@pytest.mark.slow
def test_steps_that_diverge(config, tmp_path):
    request = Request.of(
        overridden(config, {"optimizer.learning_rate": 1e6, "model.matching": "none", "model.decoder": "none"})
    )
    assert_fails("optimizer.learning_rate", pace.steps, inputs.settings(request, tmp_path).product)
