"""Spreading a batch over devices and accumulation steps, and adding its parts up again."""
