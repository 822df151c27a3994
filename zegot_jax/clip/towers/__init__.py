"""The image and text towers, made of Hugging Face's submodules."""
