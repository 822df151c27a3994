"""From a prepared data set to augmented training batches."""
