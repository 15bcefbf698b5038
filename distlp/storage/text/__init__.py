"""What the compiled readers of text formats share."""
