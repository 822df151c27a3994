"""Labels for the pixels that have none: self-training, and the search for undrawn classes."""
