"""Loading a CLIP; dense image features at any size; text features from soft prompts."""
