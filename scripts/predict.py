"""The same as `zegot predict`."""

from zegot_jax.cli.main import script

if __name__ == "__main__":
    script("predict")
