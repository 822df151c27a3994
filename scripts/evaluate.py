"""The same as `zegot evaluate`."""

from zegot_jax.cli.main import script

if __name__ == "__main__":
    script("evaluate")
