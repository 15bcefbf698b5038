"""Compile every CPU kernel by solving tiny problems, so that an image or a shared installation has them ready."""

import tempfile
from pathlib import Path

import numpy as np

import distlp
from distlp.kernels.cpu.barrier import advance_and_wait
from distlp.kernels.cpu.edges import hash_keys, order_ends, pick_edges, weigh_entries
from distlp.kernels.cpu.grouping import count_keys, order_keys, split_ids
from distlp.kernels.cpu.numbering import numbered

MODEL = "Maximize\n 3 x + 5 y\nSubject To\n x + 2 y <= 12\n 3 x + 2 y <= 18\nEnd\n"
CONIC_MODEL = "VER;3;OBJSENSE;MIN;VAR;3 1;EXP 3;CON;1 1;L= 1;OBJACOORD;2;0 1;2 -2;ACOORD;1;0 1 1;BCOORD;1;0 -1;"

if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "model.lp").write_text(MODEL)
        distlp.read(Path(folder, "model.lp")).write(mps := Path(folder, "model.mps"))
        for options in ({"working_set": "on"}, {"workers": 2, "grid": "1x2"}):
            distlp.solve(mps, device="cpu", presolve="off", **options)
    # A factor has sparse stages only beyond a hundred rows.
    chain = np.eye(300) - np.eye(300, k=1)
    distlp.solve(distlp.Problem(np.ones(300), chain, 1.0, 1.0), device="cpu", metric="factored", iteration_limit=100)
    for values in np.tril(np.ones((9, 9)))[::-1] * [[[1.5]], [[0.1]]] + np.eye(9):  # stored in 32 bits, and in 64
        distlp.solve(distlp.Problem(np.ones(9), values, 1.0), device="cpu", iteration_limit=0)
    distlp.solve(distlp.Problem([1, 2], [[1, 1]], 1.0, Q=[[2, 1], [1, 2]]), device="cpu")
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, "model.cbf")).write_text(CONIC_MODEL.replace(";", "\n"))
        distlp.solve(path, device="cpu", metric="factored", tol=1e-300, iteration_limit=100)
    semidefinite = distlp.Problem([1, 1, 2], np.eye(3), 1.0, cones=distlp.Cone("psd", first_row=0, size=3))
    distlp.solve(semidefinite, device="cpu", metric="diagonal", tol=1e-300, iteration_limit=10)
    for axes in 2, 20:  # by a tree, and by products
        distlp.transport(np.eye(axes), np.eye(axes) / 2, device="cpu")
    distlp.transport(None, None, cost=np.eye(2), device="cpu")
    distlp.transport(*np.random.default_rng(0).random((2, 1500, 2)), device="cpu")  # its plan is rounded along paths
    # Only a large problem sets lines aside.
    distlp.solve(
        distlp.Problem(np.arange(200.0), np.ones((600, 200)), 1.0), device="cpu", tol=1e-12, iteration_limit=130
    )
    # Only a large problem gets a graph partition, which these serve.
    longs, shorts = np.zeros(0, np.int64), np.zeros(0, np.int32)
    numbered(longs)
    advance_and_wait(longs, longs, longs, longs)
    count_keys(shorts, longs)
    order_keys(shorts, longs, longs)
    split_ids(longs, 1, shorts, shorts)
    hash_keys(longs, 1, longs)
    order_ends(shorts, shorts, longs, shorts, shorts)
    weigh_entries(shorts, shorts, longs, np.zeros(0, bool), 1, np.zeros(0, np.int16))
    pick_edges(longs, shorts, shorts, shorts, longs, longs)
