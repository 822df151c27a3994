"""From photos and class names to label maps, and to scores."""
