"""Sliding windows: cutting a photo up, batching its windows, and joining their logits."""
