"""The lag effect: from keywords and a table to a labelled result."""
