"""A solve from end to end: start the ranks, load the problem, run a method, hand over the answer."""
