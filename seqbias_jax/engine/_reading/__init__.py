"""Reading the equations: one trace, and what it reveals of their stages and form."""
