"""Presolve on the ranks, by products alone. docs/algorithm.md has the rules."""
