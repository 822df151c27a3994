"""How a split is laid out in ArrayRecord files."""

import math
import os
from collections.abc import Iterable, Sequence
from typing import Any

from array_record.python.array_record_module import ArrayRecordWriter
from tensorflow_datasets.core import hashing, writer

from zegot_jax.data.sources.listing import Sample

PHOTOS_PER_SHARD = 2048
MAX_SHARDS = 64  # a reader keeps every shard open, and a process may have only 1,024 open files


def into_shards(split: str, samples: Sequence[Sample]) -> list[list[Sample]]:
    """In the order of TFDS's shuffler. Batches are drawn by position, so a run resumes the same on a new copy."""
    hasher = hashing.Hasher(salt=split)
    ordered = sorted(samples, key=lambda sample: hasher.hash_key(sample.id))
    size = max(PHOTOS_PER_SHARD, math.ceil(len(ordered) / MAX_SHARDS))
    return [ordered[start : start + size] for start in range(0, len(ordered), size)]


class ShardWriter(writer.ExampleWriter):
    """Writes without compression, which gains nothing on JPEG and PNG, and reports a failed write as `OSError`."""

    def write(self, path: os.PathLike[str], examples: Iterable[tuple[Any, bytes]]) -> None:
        try:
            shard = ArrayRecordWriter(os.fspath(path), "group_size:1,uncompressed")
            try:
                for _, record in examples:
                    shard.write(record)
            finally:
                shard.close()
        except RuntimeError as error:
            raise OSError(str(error).partition(";")[0]) from error
