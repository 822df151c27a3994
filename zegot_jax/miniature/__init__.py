"""Making `mini`, the bundled miniature CLIP. Nothing else needs this package."""
