"""What training adds to the paper's method. Each is off in `configs/base.py`, and docs/code.md says what calls it."""
