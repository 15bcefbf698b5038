"""When a point is optimal. docs/accuracy.md gives the reasons."""
