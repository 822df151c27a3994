"""The guide is ours, not the paper's: a frozen DINOv2. CLIP says what a thing is, and the guide where it ends."""
