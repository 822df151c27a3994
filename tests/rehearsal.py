"""Prepares, trains and evaluates a benchmark at its official photo counts, from sample pairs linked many times over.

python -m tests.rehearsal coco_stuff SCRATCH_FOLDER [--share 0.1]

COCO-Stuff takes 20 GB in the folder, for you to delete.
"""

import argparse
import itertools
import os
import resource
import subprocess
import sys
import time
from pathlib import Path

SAMPLES = Path(os.environ.get("ZEGOT_SAMPLE_DATA") or Path(__file__).parents[2] / "shared" / "data").absolute()
OPEN_FILES = 1024


def official(name, share):
    ids = (SAMPLES / "official-lists" / f"{name}.txt").read_text().split()
    return ids[: round(share * len(ids))]


def link(ids, masks, photos, photo_folder, mask_folder):
    for folder in (photo_folder, mask_folder):
        folder.mkdir(parents=True, exist_ok=True)
    for id_, mask in zip(ids, itertools.cycle(sorted(masks.iterdir()))):
        (photo_folder / f"{id_}.jpg").symlink_to(photos / f"{mask.stem}.jpg")
        (mask_folder / f"{id_}{mask.suffix}").symlink_to(mask)


def write_lists(folder, splits):
    folder.mkdir(parents=True)
    for split, ids in splits.items():
        (folder / f"{split}.txt").write_text("\n".join(ids))


def voc(root, share):
    sample = SAMPLES / "VOCdevkit" / "VOC2012"
    source = (sample / "SegmentationClass", sample / "JPEGImages", root / "JPEGImages")
    splits = {split: official(f"voc2012_{split}", share) for split in ("train", "val")}
    write_lists(root / "ImageSets" / "Segmentation", splits)
    link(splits["train"] + splits["val"], *source, root / "SegmentationClass")
    link(set(official("voc2012_train_aug", share)) - set(splits["train"]), *source, root / "SegmentationClassAug")


def context(root, share):
    sample = SAMPLES / "VOCdevkit" / "VOC2010"
    splits = {split: official(f"context_{split}", share) for split in ("train", "val")}
    write_lists(root / "ImageSets" / "Main", splits)
    ids = splits["train"] + splits["val"]
    link(ids, sample / "trainval", sample / "JPEGImages", root / "JPEGImages", root / "trainval")


def coco_stuff(root, share):
    sample = SAMPLES / "coco_stuff164k"
    for split, count in (("train2017", 118_287), ("val2017", 5000)):
        ids = [f"{index:012d}" for index in range(round(share * count))]
        photos, masks = Path("images", split), Path("annotations", split)
        link(ids, sample / masks, sample / photos, root / photos, root / masks)


def measure(title, *arguments):
    start = time.perf_counter()
    process = subprocess.Popen([sys.executable, "-m", "zegot_jax", *arguments], stdout=sys.stderr)
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        sys.exit(f"{title} failed")
    seconds, cpu_seconds = time.perf_counter() - start, usage.ru_utime + usage.ru_stime
    print(
        f"{title}: {seconds:.0f} s, {cpu_seconds:.0f} s of CPU, {usage.ru_maxrss * 1024 / 1e6:.0f} MB at most",
        flush=True,
    )


def main():
    layouts = {layout.__name__: layout for layout in (voc, context, coco_stuff)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("config", choices=layouts)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--share", type=float, default=1.0, help="of the official counts")
    args = parser.parse_args()
    layouts[args.config](args.folder / "raw", args.share)
    resource.setrlimit(resource.RLIMIT_NOFILE, (OPEN_FILES, OPEN_FILES))
    data = ["--config", args.config, f"--config.data.root={args.folder}/raw", f"--config.data.tfds_dir={args.folder}"]
    measure("Preparing", "prepare-data", *data, f"--sheet={args.folder}/sheet.png")
    small = ["--config.clip.source=mini", "--config.data.crop_size=64", "--config.total_steps=5"]
    measure("Training and evaluating", "train", *data, *small, f"--workdir={args.folder}/run", "--compile-cache=")


if __name__ == "__main__":
    main()
