"""The loop, the compiled step, and what it minimises and how."""
