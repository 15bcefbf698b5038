"""The MPS format: a streaming, compiled reader and a writer that round-trips."""
