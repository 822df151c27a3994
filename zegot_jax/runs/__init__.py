"""What a run folder holds: its config, checkpoints and metric logs."""
