"""Losses, pseudo-labels, the optimiser, the compiled step and the loop."""
