"""Class files in JSON or YAML."""

import json
from pathlib import Path
from typing import Any

import yaml

from zegot_jax.data.class_files.entries import Entry, entry_of_record, headings_for, parse_colour, parse_id
from zegot_jax.errors import ZegotError

_LIST_KEYS = ("id2label", "names", "classes", "class_names", "categories", "labels", "label2id")


def parse_tree(text: str, path: Path) -> Any:
    """The content of a JSON or YAML file, or None for any other text."""

    def without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        if len(content := dict(pairs)) < len(pairs):
            keys = [key for key, _ in pairs]
            repeats = ", ".join(repr(key) for key in content if keys.count(key) > 1)
            raise ZegotError(f"{path} has the duplicate key(s) {repeats}. Change or remove them.")
        return content

    class TextLoader(yaml.BaseLoader):  # it keeps each scalar as text, so that a class named `no` is not False
        def construct_mapping(self, node: Any, deep: bool = False) -> Any:
            super().construct_mapping(node, deep)
            return without_repeats([(key.value, self.construct_object(value, deep)) for key, value in node.value])

    suffix = path.suffix.lower()
    try:
        if suffix in (".yaml", ".yml"):
            return yaml.load(text, TextLoader) or []
        if suffix == ".json" or "".join(text.split())[:2] in ('["', "[{", '{"', "[["):
            return json.loads(text, object_pairs_hook=without_repeats) or []
    except (json.JSONDecodeError, yaml.YAMLError, RecursionError) as error:
        raise ZegotError(f"{path} cannot be parsed: {' '.join(str(error).split())}. Correct it.") from None
    return None


def entries_of_tree(tree: Any, path: Path) -> list[Entry]:
    if isinstance(tree, dict) and not (len(tree) > 1 and all(map(parse_colour, tree.values()))):
        tree = next((tree[key] for key in _LIST_KEYS if isinstance(tree.get(key), list | dict)), tree)
    if isinstance(tree, list):
        return [_entry_of_item(item, f"entry {number}", path) for number, item in enumerate(tree, start=1)]
    if isinstance(tree, dict):
        return [_entry_of_pair(*pair, f"entry {number}", path) for number, pair in enumerate(tree.items(), start=1)]
    raise ZegotError(f'{path} holds no list of classes. Write one as ["cat", "dog"].')


def _entry_of_item(item: Any, place: str, path: Path) -> Entry:
    if isinstance(item, str):
        return Entry(item.strip(), place)
    if isinstance(item, dict):
        return entry_of_record(item, place, path)
    if isinstance(item, list) and all(isinstance(wording, str) for wording in item):
        return Entry(", ".join(item), place)
    raise ZegotError(f"{path}, {place}, is {item!r}, which is no class name. Write a name in quotes.")


def _entry_of_pair(key: str, value: Any, place: str, path: Path) -> Entry:
    """An id with its class, or a name with its id or colour."""
    if (id_ := parse_id(key)) is not None and not isinstance(value, int):
        return _entry_of_item(value, place, path)._replace(value=id_)
    if isinstance(value, dict):
        return entry_of_record(value if headings_for("name", value) else value | {"name": key}, place, path)
    if (id_ := parse_id(value)) is not None:
        return Entry(key.strip(), place, id_)
    if colour := parse_colour(value):
        return Entry(key.strip(), place, colour=colour)
    raise ZegotError(f"{path}, {place}, pairs {key!r} with no id or colour. Give a list of names, or names with ids.")
