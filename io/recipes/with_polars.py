"""A diet problem written by Polars from lazy frames keyed by name, then solved and queried."""

import json
from pathlib import Path

import polars as pl

import distlp

food = pl.LazyFrame({"name": ["bread", "milk", "fish"], "cost": [2, 3, 11]})
need = pl.LazyFrame({"name": ["protein", "energy"], "lower": [10, 8]})
content = pl.LazyFrame(
    {
        "food": ["bread", "bread", "milk", "milk", "fish"],
        "need": ["protein", "energy", "protein", "energy", "protein"],
        "value": [1, 2, 2, 1, 6],
    }
)

cols = food.with_row_index("col").with_columns(lower=0, upper=None)
rows = need.with_row_index("row").with_columns(upper=None)
matrix = content.join(cols, left_on="food", right_on="name").join(rows, left_on="need", right_on="name")
for table, frame in {"matrix": matrix.select("row", "col", "value"), "rows": rows, "cols": cols}.items():
    frame.sink_parquet(f"diet/{table}/0.parquet", mkdir=True, row_group_size=500_000)
sizes = {key: frame.select(pl.len()).collect().item() for key, frame in {"rows": rows, "cols": cols}.items()}
Path("diet/manifest.json").write_text(json.dumps({"format": "distlp", "version": 1, **sizes}))

distlp.solve("diet", tol=1e-8, out="plan")
bought = pl.scan_parquet("plan/primal/*.parquet").filter(pl.col("value") > 1e-6)
print(bought.select("name", pl.col("value").round(3)).collect().rows())
