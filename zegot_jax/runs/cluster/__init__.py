"""Several hosts: joining them, and keeping them in agreement."""
