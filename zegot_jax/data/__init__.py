"""Class lists, image and mask reading, TFDS builders, augmentation and batches."""
