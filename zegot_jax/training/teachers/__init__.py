"""The paper's self-training: labels for the pixels that have none."""
