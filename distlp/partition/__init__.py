"""Cutting a problem into tiles that fit in memory, and getting its data to their ranks."""
