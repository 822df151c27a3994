"""Training on real CLIP embeddings, without CLIP: a stand-in replays them, and all else is the ordinary code."""
