"""What a run writes as it trains: checkpoints, logs and its lock."""
