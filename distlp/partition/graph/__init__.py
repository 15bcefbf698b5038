"""A partition from the matrix's structure, whatever the order of its rows and columns.

Rows and columns are the vertices of a graph, and entries its edges. The ranks contract that graph together until it
is small, and METIS cuts the rest. Every choice follows from the matrix alone, not from who computes it, so that
`distlp info` finds the same partition in one process as a solve does on its workers.
"""
