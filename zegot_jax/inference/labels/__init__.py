"""From a photo's logits to its label map."""
