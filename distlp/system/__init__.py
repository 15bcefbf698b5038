"""What this process has: its version, its memory, its time and its signals."""
