"""What `distlp info` and `distlp doctor` find out."""
