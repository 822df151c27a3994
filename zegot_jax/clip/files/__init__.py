"""Finding a CLIP's files, on disk or on the hub, and reading each format."""
