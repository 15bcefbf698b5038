"""What distlp tells its user: errors, progress, and the wording of figures."""
