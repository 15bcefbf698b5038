"""Compile every CPU kernel by solving tiny problems, so that an image or a shared installation has them ready."""

import tempfile
from pathlib import Path

import distlp

MODEL = "Maximize\n 3 x + 5 y\nSubject To\n x + 2 y <= 12\n 3 x + 2 y <= 18\nEnd\n"

if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "model.lp").write_text(MODEL)
        distlp.read(Path(folder, "model.lp")).write(mps := Path(folder, "model.mps"))
        for options in ({"working_set": "on"}, {"workers": 2, "grid": "1x2"}):
            distlp.solve(mps, device="cpu", presolve="off", **options)
