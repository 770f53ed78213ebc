"""Labelled results: intervals, tests, the delta method and the bootstrap. Internal."""
