"""What the loop does around the steps: launching, saving, watching, stopping and scoring."""
