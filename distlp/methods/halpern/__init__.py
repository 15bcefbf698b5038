"""The default method: restarted, reflected Halpern PDHG."""
