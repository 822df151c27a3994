"""Flags, exit codes and messages."""
