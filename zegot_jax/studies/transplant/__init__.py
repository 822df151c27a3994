"""Training on real photos, without CLIP: a real ViT-B/16 takes its place, and all else is the ordinary code."""
