"""Sinkhorn values and gradients, beside OTT, PyTorch and POT."""
