"""Finding a root: Newton's method, other starts for it, and the checks that refuse a false root."""
