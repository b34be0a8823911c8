"""The playground: one local page where a design is typed and understood."""
