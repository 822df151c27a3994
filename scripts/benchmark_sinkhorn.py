"""The same as `zegot benchmark-sinkhorn`."""

from zegot_jax.cli.main import script

if __name__ == "__main__":
    script("benchmark-sinkhorn")
