"""Class files, in every form that people and their tools write."""
