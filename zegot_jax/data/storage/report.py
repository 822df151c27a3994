"""What `prepare-data` prints."""

from zegot_jax.data.settings import UNLABELLED_SPLIT
from zegot_jax.data.storage.prepared import PreparedData


def describe(data: PreparedData) -> str:
    lines = [f"{data.form}, prepared in {data.folder}", ""]
    for split in data.pixels:
        count, official = len(data.splits[split]), data.official_counts.get(split)
        verdict = "" if official is None else ", as official" if count == official else f" (official: {official:,})"
        lines.append(f"{split}: {count:,} photos{verdict}")
    splits = [split for split in data.pixels if split != UNLABELLED_SPLIT]
    names = ["(void)", *(f"{name} (unseen)" if name in data.classes.unseen else name for name in data.classes.names)]
    width = max(map(len, names))
    lines += ["", f"{'class':<{width}}" + "".join(f"{split + ' pixels':>18}" for split in splits)]
    for row, name in enumerate(names):
        lines.append(f"{name:<{width}}" + "".join(f"{data.pixels[split][row]:>18,}" for split in splits))
    return "\n".join(lines)
