"""Where a run is: in a folder, in a bucket, or on the hub."""
