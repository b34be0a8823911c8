"""Design nodes, their operators, and the text form."""
