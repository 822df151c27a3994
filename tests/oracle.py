"""docs/method.md in plain float64 NumPy, one image and one class at a time. It shares no code with the package."""

import math

import numpy as np
import ot
from scipy.special import expit, log_softmax, softmax


def unit(x):
    return x / np.linalg.norm(x, axis=-1, keepdims=True)


def resize(x, height, width):
    """Bilinear, on the first two axes."""
    for axis, size in enumerate((height, width)):
        places = (np.arange(size) + 0.5) * x.shape[axis] / size - 0.5
        x = np.apply_along_axis(lambda line, at=places: np.interp(at, np.arange(len(line)), line), axis, x)
    return x


def dense(p, x):
    return x @ p["kernel"] + p.get("bias", 0)


def layer_norm(p, x):
    return (x - x.mean(-1, keepdims=True)) / np.sqrt(x.var(-1, keepdims=True) + 1e-5) * p["scale"] + p["bias"]


def block(p, x, heads, causal=False, readout="plain"):
    q, k, v = (dense(p["self_attn"][f"{name}_proj"], layer_norm(p["layer_norm1"], x)) for name in "qkv")
    mixed = []
    for qh, kh, vh in zip(*(np.split(part, heads, axis=1) for part in (q, k, v)), strict=True):
        logits = qh @ (qh if readout == "clearclip" else kh).T / math.sqrt(qh.shape[1])
        if causal:
            logits[np.triu_indices(len(x), 1)] = -np.inf
        mixed.append(vh if readout == "maskclip" else softmax(logits, axis=1) @ vh)
    attended = dense(p["self_attn"]["out_proj"], np.hstack(mixed))
    if readout == "clearclip":
        return attended
    x = x + attended
    hidden = dense(p["mlp"]["fc1"], layer_norm(p["layer_norm2"], x))
    return x + dense(p["mlp"]["fc2"], hidden * expit(1.702 * hidden))


def first_tokens(clip, image):
    p, patch = clip.params["vision_model"], clip.patch_size
    x = (image / 255 - clip.pixel_mean) / clip.pixel_std
    h, w = x.shape[0] // patch, x.shape[1] // patch
    kernel, table = p["embeddings"]["patch_embedding"]["kernel"], p["embeddings"]["position_embedding"]["embedding"]
    tokens = np.einsum("haxbc,abcd->hxd", x.reshape(h, patch, w, patch, 3), kernel)
    side = math.isqrt(len(table) - 1)
    tokens = tokens + resize(table[1:].reshape(side, side, -1), h, w)
    return layer_norm(p["pre_layrnorm"], np.vstack([p["embeddings"]["class_embedding"] + table[0], *tokens]))


def image_features(clip, image, readout="plain"):
    """Patches [L, h, w, D] and the global embedding."""
    p, heads = clip.params["vision_model"], clip.config.vision_config.num_attention_heads
    x, (h, w) = first_tokens(clip, image), (side // clip.patch_size for side in image.shape[:2])

    def project(tokens):
        return unit(dense(clip.params["visual_projection"], layer_norm(p["post_layernorm"], tokens)))

    layers = []
    for index in range(clip.num_layers):
        weights = p["encoder"]["layers"][str(index)]
        read = block(weights, x, heads, readout=readout if index == clip.num_layers - 1 else "plain")
        layers.append(project(read[1:]).reshape(h, w, -1))
        x = block(weights, x, heads)
    return np.stack(layers), project(x[0])


def text_feature(clip, context, name):
    p, config = clip.params["text_model"], clip.config.text_config
    words = p["embeddings"]["token_embedding"]["embedding"][clip.tokenizer(name)["input_ids"]].astype(float)
    x = np.vstack([words[:1], context, words[1:]])
    x = x + p["embeddings"]["position_embedding"]["embedding"][: len(x)]
    for index in range(config.num_hidden_layers):
        x = block(p["encoder"]["layers"][str(index)], x, config.num_attention_heads, causal=True)
    return unit(dense(clip.params["text_projection"], layer_norm(p["final_layer_norm"], x[-1])))


def plan(scores, epsilon):
    prompts, pixels = scores.shape
    return ot.sinkhorn(ot.unif(prompts), ot.unif(pixels), 1 - scores, epsilon, numItermax=100_000, stopThr=1e-12)


def decoder(p, scores):
    """From score maps [L, h, w, K]."""

    def conv_norm_relu(name, x, rate=1):
        kernel = p[name]["conv"]["kernel"]
        reach, (h, w, _) = rate * (len(kernel) // 2), x.shape
        padded = np.pad(x, ((reach, reach), (reach, reach), (0, 0)))
        y = sum(padded[i * rate :, j * rate :][:h, :w] @ kernel[i, j] for i, j in np.ndindex(kernel.shape[:2]))
        groups = np.split(y, max(1, y.shape[-1] // 8), axis=-1)
        y = np.concatenate([(group - group.mean()) / np.sqrt(group.var() + 1e-5) for group in groups], axis=-1)
        return np.maximum(y * p[name]["norm"]["scale"] + p[name]["norm"]["bias"], 0)

    _, h, w, _ = scores.shape
    thirds = enumerate(np.array_split(scores, 3))
    shallow, middle, deep = (conv_norm_relu(f"lateral_{i}", np.concatenate(third, axis=-1)) for i, third in thirds)
    deep = resize(deep, math.ceil(h / 2), math.ceil(w / 2))
    pooled = np.maximum(dense(p["aspp_pool"], deep.mean((0, 1))), 0) + np.zeros_like(deep)
    atrous = [conv_norm_relu(f"aspp_{rate}", deep, rate) for rate in (3, 6, 9)]
    deep = conv_norm_relu("aspp_merge", np.concatenate([conv_norm_relu("aspp_point", deep), pooled, *atrous], axis=-1))
    middle = conv_norm_relu("smooth_1", middle + resize(deep, h, w))
    return dense(p["classifier"], conv_norm_relu("smooth_0", resize(shallow + middle, 2 * h, 2 * w)))


def aligned_text(clip, params, names, pooled):
    text = np.array([[text_feature(clip, context, name) for context in params["context"]] for name in names])
    return unit(dense(params["head"]["alignment"], np.concatenate([pooled * text, text], axis=-1)))


def text_drift(clip, params, names, image, stock):
    moves = unit(aligned_text(clip, params, names, image_features(clip, image)[1]).mean(1)) - stock
    return np.mean([np.linalg.norm(move - moves.mean(0)) ** 2 for move in moves])


def forward(clip, params, names, image, mpot_layers, epsilon=0.05, logit_scale=1.0):
    """The MPOT branch and the decoder branch, [H, W, K] each."""
    patches, pooled = image_features(clip, image)
    text = aligned_text(clip, params, names, pooled)
    layers, h, w, _ = patches.shape
    scores = np.einsum("lhwd,knd->lknhw", patches, text).reshape(layers, len(names), -1, h * w)
    aligned = []
    for of_class in scores[-mpot_layers:].swapaxes(0, 1):
        *earlier, fused = (s.size * plan(s, epsilon) * s for s in of_class)
        for refined in earlier:
            fused = fused * expit(refined) ** (1 / mpot_layers)
        aligned.append(logit_scale * fused.sum(0).reshape(h, w))
    summed = np.moveaxis(scores.sum(2).reshape(layers, -1, h, w), 1, -1)
    decoded = decoder(params["head"]["decoder"]["pyramid"], summed)
    return resize(np.stack(aligned, -1), *image.shape[:2]), resize(decoded, *image.shape[:2])


def centred(logits, active):
    return logits - logits[..., active].mean(-1, keepdims=True) - math.log(len(active) - 1)


def loss(logits, labels, active, weights=(1, 20, 1), gamma=2):
    """L_seg for lists of logits [H, W, K] and labels [H, W]; `active` lists the classes that count."""
    entropies, focals, dices = [], [], []
    for of_image, truth in zip(logits, labels, strict=True):
        z, y = of_image[truth >= 0][:, active], truth[truth >= 0][:, None] == np.array(active)
        if len(z):
            p = expit(z)
            entropies += list(-log_softmax(z, axis=1)[y])
            focals += list(-np.where(y, (1 - p) ** gamma * np.log(p), p**gamma * np.log(1 - p)).ravel())
            dices.append(np.mean((1 - 2 * (p * y).sum(0) / ((p**2).sum(0) + y.sum(0)))[y.any(0)]))
    return np.dot(weights, [np.mean(entropies), np.mean(focals), np.mean(dices)])
