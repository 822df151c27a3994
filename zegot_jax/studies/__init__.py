"""Studies of the method: ablations, the inner workings of a run, and training on replayed embeddings."""
