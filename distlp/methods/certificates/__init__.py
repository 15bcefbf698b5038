"""Rays that prove a problem infeasible or unbounded."""
