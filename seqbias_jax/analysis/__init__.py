"""What users call. The public names are listed in the top-level package."""
