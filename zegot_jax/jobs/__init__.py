"""The public entry points that start from a config: `train`, `evaluate`, `Model` and `batches`."""
