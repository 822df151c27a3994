"""Loading a config, checking it, and handing each package its typed settings."""
