"""The same as `zegot train-mini-clip`."""

from zegot_jax.cli.main import script

if __name__ == "__main__":
    script("train-mini-clip")
