"""Reading tables, and interpreting their columns."""
