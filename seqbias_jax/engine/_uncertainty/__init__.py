"""Standard errors and replicates: the sandwich, its corrections and the bootstrap."""
