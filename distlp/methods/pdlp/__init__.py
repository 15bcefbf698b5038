"""Classic PDLP, with averaging and an adaptive step size."""
