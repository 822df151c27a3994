"""Prepared data sets: building them through TFDS, finding them again, and opening them."""
