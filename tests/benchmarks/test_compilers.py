"""The real GPU compiler. `jax.export` stops before it, and passes programs that it refuses."""

import json

import pytest

from tests import helpers
from tests.guide.dinov2 import write_guide
from zegot_jax.benchmarks import timing
from zegot_jax.benchmarks.compilers import count_launches

needs_compiler = pytest.mark.skipif(not timing.installed("jax_cuda12_plugin"), reason="needs the compile-gpu extra")
PROGRAM = """HloModule step

%fused (x: f32[4]) -> f32[4] {
  %x = f32[4]{0} parameter(0)
  ROOT %y = f32[4]{0} negate(%x)
}

%body (p: (s32[], f32[4])) -> (s32[], f32[4]) {
  %p = (s32[], f32[4]{0}) parameter(0)
  %a = f32[4]{0} fusion(%p), kind=kLoop, calls=%fused
  ROOT %b = (f32[4]{0}, s8[8]{0}) custom-call(%a), custom_call_target="gemm"
}

%test (p: (s32[], f32[4])) -> pred[] {
  ROOT %c = pred[] fusion(%p), kind=kLoop, calls=%fused
}

ENTRY %main (x: f32[4]) -> f32[4] {
  %w = (s32[], f32[4]{0}) while(%x), condition=%test, body=%body, backend_config={"known_trip_count":{"n":"5"}}
  %v = (s32[], f32[4]{0}) while(%w), condition=%test, body=%body
  %i = f32[4]{0} conditional(%x, %v, %v), branch_computations={%test, %body}
  %s = f32[4]{0} all-reduce-start(%i), to_apply=%fused
  %d = f32[4]{0} all-reduce-done(%s)
  ROOT %r = f32[2,2]{1,0} bitcast(%d)
}
"""
COMPILE_PARTS = """
import jax, numpy as np
from zegot_jax.benchmarks.targets import absent_devices
from zegot_jax.mpot import transport_plan
on_gpu = jax.sharding.SingleDeviceSharding(absent_devices("a100")[0])

def compile_for_gpu(function, *shapes):
    arguments = [jax.ShapeDtypeStruct(shape, "f4", sharding=on_gpu) for shape in shapes]
    assert "fusion" in jax.jit(function).lower(*arguments).compile().as_text()

counts, prompts = (1, 1, 7, 200, 1710, 40, 118, 33), (1, 2, 3, 4, 4, 6, 8, 16)
for shape in zip(counts, prompts, (7, 64, 100, 1024, 1024, 900, 1369, 196)):
    compile_for_gpu(jax.value_and_grad(lambda s: (transport_plan(s).plan * s).sum()), shape)
weighted = lambda s, a, b: (transport_plan(s, prompt_weights=a, pixel_weights=b).plan * s).sum()
compile_for_gpu(jax.value_and_grad(weighted, (0, 1, 2)), (50, 4, 256), (50, 4), (50, 256))

from zegot_jax.inference.refinement import pixel_affinities, refine
refined = lambda scores, photo, size: refine(scores, pixel_affinities(photo), size=tuple(size.astype(int)))
compile_for_gpu(refined, (8, 336, 448), (336, 448, 3), (2,))

from zegot_jax.clip.towers import image
from zegot_jax.clip import for_benchmarks
clip = for_benchmarks.shapes_only_clip(for_benchmarks.vit_b16_config(), "bfloat16")
shapes, structure = jax.tree.flatten(clip.params)
def read_outs(pixels, *weights):
    params = jax.tree.unflatten(structure, weights)
    return [image.encode_images(clip, params, pixels, name, 1) for name in ("sclip", "naclip", "scclip")]
compile_for_gpu(read_outs, (32, 224, 224, 3), *(leaf.shape for leaf in shapes))
sys.exit(0)
"""


def test_launches_are_counted_through_loops_and_branches():
    assert count_launches(PROGRAM) == 5 * 2 + (2 + 1) + 2 + 1


@pytest.mark.slow
@needs_compiler
def test_voc_compiles_for_an_a100_within_its_launches(tmp_path, monkeypatch):
    monkeypatch.delenv("XLA_FLAGS", raising=False)
    helpers.finish(helpers.launch("benchmark-step", "--compile-for", "a100", "--json", tmp_path / "out.json"))
    (result,) = json.loads((tmp_path / "out.json").read_text())["results"]
    assert (result["config"], result["precision"]) == ("voc", "bfloat16")
    assert 12 * 6 < result["inference"]["kernel_launches"] < result["training"]["kernel_launches"] < 1400
    assert 300 < result["training"]["megabytes"] < 1200  # CLIP's 150 million weights alone take 300


@pytest.mark.slow
@needs_compiler
def test_photos_compiles_for_an_a100_with_its_guide_and_a_search(settings, tmp_path, monkeypatch):
    monkeypatch.delenv("XLA_FLAGS", raising=False)
    changes = {key: settings[key] for key in ("clip.source", "data.root", "data.crop_size")}
    changes |= {"model.guide": write_guide(tmp_path / "guide"), "data.unseen": "zebra"}
    command = ["benchmark-step", "--compile-for", "a100", "--config", "photos", "--json", tmp_path / "out.json"]
    helpers.finish(helpers.launch(*command, *helpers.flags(changes)))
    (result,) = json.loads((tmp_path / "out.json").read_text())["results"]
    assert (result["config"], result["precision"]) == ("photos", "bfloat16")
    assert 0 < result["inference"]["kernel_launches"] < result["training"]["kernel_launches"]


def test_kept_views_are_not_passed_off_as_compiled(zegot):
    status, output = zegot("benchmark-step", "--compile-for", "a100", "--config.data.views=2")
    assert (status, "Set data.views to 0" in output) == (2, True)


@pytest.mark.slow
@needs_compiler
def test_mpot_at_many_sizes_the_read_outs_and_refinement_compile_for_an_a100():
    helpers.finish(helpers.launch(before=COMPILE_PARTS))


@pytest.mark.slow
@needs_compiler
def test_a_t4_refuses_bfloat16_by_name():
    command = ["benchmark-step", "--compile-for", "t4", "--config.clip.precision=bfloat16"]
    assert "the Tesla T4 lacks" in helpers.finish(helpers.launch(*command), 2)
