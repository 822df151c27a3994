"""The trainable part of ZegOT: prompts, global text alignment, matching, fusion and decoders."""
