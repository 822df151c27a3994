"""Overlays and analysis plots."""
