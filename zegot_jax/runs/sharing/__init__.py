"""Trained weights outside training: exports, model cards, and the model rebuilt from them."""
