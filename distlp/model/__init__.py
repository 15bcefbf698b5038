"""What a problem is, and the pieces in which it travels. Nothing here solves or stores one."""
