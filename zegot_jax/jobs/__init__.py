"""`train` and `evaluate`: whole jobs, from a config to the files in a run folder."""
