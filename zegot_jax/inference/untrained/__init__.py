"""Segmenting with a stock CLIP, by the published protocol."""
