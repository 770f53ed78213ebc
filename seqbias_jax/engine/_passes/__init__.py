"""Rows of data, where they are placed, and the passes that sum a kernel over them."""
