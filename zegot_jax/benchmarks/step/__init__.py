"""The training step and batch inference, beside a PyTorch ZegOT."""
