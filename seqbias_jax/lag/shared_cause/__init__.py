"""The test for a shared cause."""
