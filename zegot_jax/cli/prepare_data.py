"""`zegot prepare-data`."""

import argparse

from zegot_jax.cli import options


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_config(parser)


def run(args: argparse.Namespace) -> None:
    """Check and store a data set, and print its counts."""
    config = options.config_of(args)

    from zegot_jax.data.prepared import prepare
    from zegot_jax.data.report import describe
    from zegot_jax.data.settings import DataSettings

    print(describe(prepare(DataSettings(**config.data.to_dict()))))
