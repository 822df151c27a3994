"""Each public JAX function under each transformation, on two devices, against its plain result."""

import dataclasses
import functools
import itertools
import re
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as P

from tests import helpers
from tests.guide.dinov2 import write_guide
from zegot_jax import Model, Segmenter, ZegotError
from zegot_jax.benchmarks.sinkhorn import problems
from zegot_jax.guide.loading import load_guide
from zegot_jax.inference.pipeline import Pipeline
from zegot_jax.inference.predictor import Predictor
from zegot_jax.model.settings import ModelSettings, MpotSettings
from zegot_jax.model.zegot import ZegOT, initial_key
from zegot_jax.mpot import transport_plan

SCORES = problems.peaked_scores(4, 3, 20)
PIXELS = np.stack([helpers.noise(16, 24, seed) for seed in range(4)])
NAMES = ["road", "cat|kitten", "zebra"]


def assert_equal_to_rounding(found, expected):
    """Rounding grows with the largest value: on logits near 10, two compiled programs differ by about 1e-5."""
    np.testing.assert_allclose(found, expected, atol=1e-6 + 2e-5 * np.abs(expected).max())


def mesh_of(kind):
    return jax.make_mesh((2,), ("batch",), (kind,))


def under_shard_map(function, batch):
    split = P("batch")
    return jax.jit(jax.shard_map(function, mesh=mesh_of(AxisType.Auto), in_specs=split, out_specs=split))(batch)


def on_a_mesh(kind, function, batch):
    with jax.set_mesh(mesh := mesh_of(kind)):
        result = jax.jit(function)(jax.device_put(batch, NamedSharding(mesh, P("batch"))))
    assert len(jax.tree.leaves(result)[0].addressable_shards[0].data) == len(batch) // 2
    return result


def exported(function, batch):
    shape = jax.ShapeDtypeStruct((*jax.export.symbolic_shape("b"), *batch.shape[1:]), batch.dtype)
    return jax.export.deserialize(jax.export.export(jax.jit(function))(shape).serialize()).call(batch)


TRANSFORMATIONS = {
    "vmap": lambda function, batch: jax.jit(jax.vmap(function))(batch),
    "shard_map": under_shard_map,
    "automatic mesh": functools.partial(on_a_mesh, AxisType.Auto),
    "explicit mesh": functools.partial(on_a_mesh, AxisType.Explicit),
    "export": exported,
}


def work(scores, **options):
    out = transport_plan(scores, **options)
    return (out.plan * scores).sum() + out.cost.sum()


def weighted_and_tall(scores):
    options = {"prompt_weights": jnp.exp(scores[..., 0, :]), "pixel_weights": [1, 0, 2]}
    return work(scores.mT, **options)


def with_every_option(fixtures):
    """Untrained, with all that the trained run lacks."""
    clip = fixtures.clip
    guide = load_guide(str(write_guide(fixtures.new_folder())), clip)
    settings = ModelSettings(readout="naclip", decoder="fine_attention", visual_prompts=2, mpot=MpotSettings(layers=2))
    model = ZegOT(clip, dataclasses.replace(settings, matching="bipartite", guide_size=24, crop_size=32), guide)
    params = jax.jit(model.init, static_argnums=1)(initial_key(0), 3)
    return Segmenter(Pipeline(Predictor(model, params, None), 32, 1)).logits_fn(NAMES)


def stock(fixtures):
    folder = helpers.write_clip(fixtures.new_folder(), blocks=12)
    return Segmenter.from_clip(folder, readout="scclip", templates="{}").outputs_fn(["cat", "background"])


def applying(fixtures):
    return functools.partial(fixtures.model.apply, fixtures.model.params)


def loss_of(model, params, pixels, axis_name=None):
    labels = pixels[..., 0].astype(jnp.int32) // 32 - 3  # over a third of them are negative
    return model.loss(params, pixels, labels, axis_name=axis_name)


def loss_of_each_image(fixtures):
    model = fixtures.model
    return jnp.vectorize(lambda pixels: loss_of(model, model.params, pixels)[0], signature="(h,w,c)->()")


def of_scores(function):
    return lambda _: function, SCORES


FUNCTIONS = {
    "transport_plan": of_scores(transport_plan),
}
SLOW_FUNCTIONS = {
    "gradient": of_scores(jax.grad(work)),
    "outputs_fn": (lambda fixtures: fixtures.segmenter.outputs_fn(NAMES), PIXELS),
    "ott_schur": of_scores(jax.grad(functools.partial(work, method="ott_schur"))),
    "forward over reverse": of_scores(lambda scores: jax.jvp(jax.grad(work), (scores,), (scores**2,))[1]),
    "logits_fn": (lambda fixtures: fixtures.segmenter.logits_fn(), PIXELS),
    "Model.apply": (applying, PIXELS),
    "Model.loss": (loss_of_each_image, PIXELS),
}
# Other paths through the same functions. Only these two transformations look inside them.
VARIANTS = {
    "weighted and tall": of_scores(jax.grad(weighted_and_tall)),
    "every option": (with_every_option, PIXELS),
    "stock CLIP": (stock, PIXELS),
}


CASES = [
    *itertools.product(FUNCTIONS, TRANSFORMATIONS),
    *(pytest.param(*case, marks=pytest.mark.slow) for case in itertools.product(SLOW_FUNCTIONS, TRANSFORMATIONS)),
    *(pytest.param(*case, marks=pytest.mark.slow) for case in itertools.product(VARIANTS, ["shard_map", "export"])),
]


@pytest.fixture(scope="module")
def model(run):
    return Model.load(run)


@pytest.fixture(scope="module")
def plain(segmenter, model, clip, tmp_path_factory):
    new_folder = functools.partial(tmp_path_factory.mktemp, "model")
    fixtures = SimpleNamespace(segmenter=segmenter, model=model, clip=clip, new_folder=new_folder)

    @functools.cache
    def of(name):
        make, batch = (FUNCTIONS | SLOW_FUNCTIONS | VARIANTS)[name]
        function = make(fixtures)
        return function, batch, jax.jit(function)(batch)

    return of


@pytest.mark.parametrize(("name", "transformation"), CASES)
def test_the_result_is_the_plain_one(plain, name, transformation):
    function, batch, expected = plain(name)
    found = TRANSFORMATIONS[transformation](function, batch)
    assert jax.tree.structure(found) == jax.tree.structure(expected)
    for part, wanted in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        assert_equal_to_rounding(part, wanted)


def loss_and_gradient(model, pixels, axis_name=None):
    found = jax.value_and_grad(loss_of, argnums=1, has_aux=True)(model, model.params, pixels, axis_name)
    return found if axis_name is None else (found[0], jax.lax.pmean(found[1], axis_name))


@pytest.mark.slow
@pytest.mark.parametrize("transformation", ["shard_map", "explicit mesh", "export"])
def test_the_loss_of_a_split_batch_and_its_gradient_are_those_of_the_whole(model, transformation):
    if transformation == "shard_map":
        on_each = functools.partial(loss_and_gradient, axis_name="batch")
        sharded = jax.shard_map(on_each, mesh=mesh_of(AxisType.Auto), in_specs=(P(), P("batch")), out_specs=P())
        found = jax.jit(sharded)(model, PIXELS)
    elif transformation == "export":
        found = exported(functools.partial(loss_and_gradient, model), PIXELS)
    else:
        with jax.set_mesh(mesh := mesh_of(AxisType.Explicit)):
            found = jax.jit(loss_and_gradient)(model, jax.device_put(PIXELS, NamedSharding(mesh, P("batch"))))
    expected = jax.jit(loss_and_gradient)(model, PIXELS)
    assert jax.tree.map(float, found[0][1]) == pytest.approx(jax.tree.map(float, expected[0][1]), rel=1e-4)
    assert_equal_to_rounding(*(ravel_pytree(jax.device_get(grads))[0] for _, grads in (found, expected)))


@pytest.mark.slow
def test_a_segmenter_can_be_made_and_used_under_a_callers_mesh(run, segmenter):
    with jax.set_mesh(mesh_of(AxisType.Explicit)):
        own = Segmenter.load(run, batch_size=2)
        logits, (result,) = own.logits_fn()(PIXELS), own.predict(PIXELS[0], refine=True)
    assert_equal_to_rounding(logits, segmenter.logits_fn()(PIXELS))
    np.testing.assert_array_equal(result.labels, segmenter.predict(PIXELS[0], refine=True)[0].labels)


def test_a_shared_epsilon_gets_its_gradient_from_all_devices():
    def total(epsilon, scores):
        return jax.lax.psum(work(scores, epsilon=epsilon), "batch")

    sharded = jax.shard_map(total, mesh=mesh_of(AxisType.Auto), in_specs=(P(), P("batch")), out_specs=P())
    expected = jax.jit(jax.grad(lambda epsilon: work(SCORES, epsilon=epsilon)))(0.1)
    assert jax.jit(jax.grad(sharded))(0.1, SCORES) == pytest.approx(float(expected), rel=1e-4)


@pytest.mark.slow
def test_stock_ott_under_shard_map_names_the_way_out():
    function = functools.partial(transport_plan, epsilon=0.5, method="ott_unrolled")
    with pytest.raises(ZegotError, match="check_vma=False"):
        under_shard_map(function, SCORES)
    unchecked = jax.shard_map(
        function, mesh=mesh_of(AxisType.Auto), in_specs=P("batch"), out_specs=P("batch"), check_vma=False
    )
    assert jax.jit(unchecked)(SCORES).converged.all()


@pytest.mark.slow
@pytest.mark.parametrize("page", ["inference.md", "mpot.md"])
def test_the_manuals_programs_run(page, run, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text = (helpers.ROOT / "docs" / page).read_text().replace("runs/demo", str(run))
    programs = re.findall(r"```python\n(.*?)```", text.replace("docs/images", f"{helpers.ROOT}/docs/images"), re.DOTALL)
    exec("".join(programs), names := {})
    if page == "mpot.md":
        assert np.isfinite(names["jacobian"]).all()
    else:
        assert_equal_to_rounding(names["restored"], np.asarray(names["sharded"])[:3])
        assert len(names["sharded"].addressable_shards[0].data) == len(names["pixels"]) // 2
