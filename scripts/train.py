"""The same as `zegot train`."""

from zegot_jax.cli.main import script

if __name__ == "__main__":
    script("train")
