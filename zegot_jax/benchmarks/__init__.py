"""The timing harness and the baselines that it compares against."""
