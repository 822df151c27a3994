"""Opens a folder with another program's library, and saves it again. It runs in an environment of its own.

python tools.py TOOL FORMAT FOLDER OUTPUT prints the photos and the shapes that the tool saw, as JSON.
"""

import json
import sys
from pathlib import Path


def datumaro(form, folder, output):
    import datumaro as dm

    dataset = dm.Dataset.import_from(str(folder), "coco_instances")
    names = dataset.categories()[dm.AnnotationType.label]
    dataset.export(str(output), "coco_instances", save_media=True)
    polygon = dm.AnnotationType.polygon
    return [[item.id, [names[one.label].name for one in item.annotations if one.type == polygon]] for item in dataset]


def supervision(form, folder, output):
    from supervision import DetectionDataset

    if form == "yolo":
        splits = [[folder / kind / split for kind in ("images", "labels")] for split in ("train", "val")]
        parts = [DetectionDataset.from_yolo(*map(str, (*split, folder / "data.yaml")), True) for split in splits]
        dataset = DetectionDataset.merge(parts)
        dataset.as_yolo(*(str(output / name) for name in ("images", "labels", "data.yaml")))
    else:
        paths = "images/default", "annotations/instances_default.json"
        dataset = DetectionDataset.from_coco(*(str(folder / path) for path in paths), force_masks=True)
        dataset.as_coco(*(str(output / path) for path in paths))
    return [[Path(path).stem, [dataset.classes[k] for k in found.class_id]] for path, _, found in dataset]


def label_studio(form, folder, output):
    from label_studio_sdk.converter.imports.coco import convert_coco_to_ls

    convert_coco_to_ls(str(folder / "annotations/instances_default.json"), str(output.with_suffix(".json")))
    seen = []
    for task in json.loads(output.with_suffix(".json").read_text()):
        polygons = [one for one in task["annotations"][0]["result"] if one["type"] == "polygonlabels"]
        seen.append(
            [
                Path(task["data"]["image"].rpartition("=")[2]).stem,
                [one["value"]["polygonlabels"][0] for one in polygons],
            ]
        )
    return seen


if __name__ == "__main__":
    tool, form, folder, output = sys.argv[1:]
    seen = globals()[tool](form, Path(folder), Path(output))
    print(f"\n{json.dumps(seen)}")
