"""`zegot check`: finds what would spoil a run, before the run."""
