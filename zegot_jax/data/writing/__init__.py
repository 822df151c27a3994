"""Writing label maps in the formats of labelling tools and of maps."""
