"""What a run was trained with, which is its `config.json`, and what a later launch may change."""
