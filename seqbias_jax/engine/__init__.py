"""Z-estimation in JAX. Internal: it knows rows, units and equations, and nothing of decisions."""
