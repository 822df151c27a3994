"""What earlier releases prepared: the names that they gave it, and what they read differently."""

import dataclasses
from collections.abc import Mapping
from typing import Any

from zegot_jax.data.settings import DataSettings
from zegot_jax.data.sources.custom.export import REVISIONS

MISREAD = "Release 0.1.0 prepared this data and misread some class files, palettes and masks"
_KEYS_SINCE_0_2 = ("format", "unlabelled", "val_share", "bands", "void_values")
_CUSTOM_KEYS_SINCE_0_3 = ("shape_order", "reader_revision", "empty_photos", "rename")


def later_settings(settings: DataSettings) -> list[list[Any]]:
    """Keys that an earlier release lacked name a folder only once changed, so that what it prepared is still found."""
    keys = _KEYS_SINCE_0_2 + _CUSTOM_KEYS_SINCE_0_3 * (settings.name == "custom")
    return [[key, value] for key in keys if (value := getattr(settings, key)) != getattr(DataSettings, key)]


def with_older_rules(settings: DataSettings) -> list[DataSettings]:
    """An earlier release's copy stands in for one by today's defaults, but not for one with settings of the user's."""
    order = "file" if settings.shape_order == "auto" else settings.shape_order
    oldest = dataclasses.replace(settings, shape_order=order, reader_revision=DataSettings.reader_revision)
    between = range(settings.reader_revision - 1, oldest.reader_revision, -1)
    return [*(dataclasses.replace(settings, reader_revision=revision) for revision in between), oldest]


def read_by_older_rules(older: DataSettings) -> str:
    return (
        f"It was read by the rules of release {REVISIONS[older.reader_revision]}. Restore the raw files to have it "
        "prepared again, which may change the labels. To keep a new run on these, pass "
        f"--config.data.shape_order={older.shape_order} --config.data.reader_revision={older.reader_revision}."
    )


def may_be_misread(metadata: Mapping[str, Any]) -> bool:
    return metadata.get("form") == "custom data"  # only 0.1.0 named no format
