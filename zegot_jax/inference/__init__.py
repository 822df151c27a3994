"""The `Segmenter`, sliding windows, metrics and evaluation."""
