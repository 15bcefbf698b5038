"""Reading and writing problems, solutions and checkpoints."""
