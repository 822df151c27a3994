"""Reading photos and masks."""
