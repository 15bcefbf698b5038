"""Disks, object stores and pipes: paths, retries, and replacing an output safely."""
