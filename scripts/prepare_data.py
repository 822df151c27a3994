"""The same as `zegot prepare-data`."""

from zegot_jax.cli.main import script

if __name__ == "__main__":
    script("prepare-data")
