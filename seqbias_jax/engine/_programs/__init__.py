"""Compiling functions, and keeping their programs in memory and on disk."""
