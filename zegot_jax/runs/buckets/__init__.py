"""Run folders and exports in Google Cloud Storage."""
