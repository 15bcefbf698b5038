"""Stepping only on the lines that move. docs/algorithm.md has the rules."""
