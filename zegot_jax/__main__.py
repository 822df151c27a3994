import sys

from zegot_jax.cli.main import main

if __name__ == "__main__":
    sys.exit(main())
