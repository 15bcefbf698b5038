"""A diet problem written by DuckDB from tables keyed by name, then solved and queried."""

import json
from pathlib import Path

import duckdb

import distlp

for table in ("matrix", "rows", "cols"):
    Path("diet", table).mkdir(parents=True)
duckdb.sql("""
    CREATE TABLE food (name, price) AS VALUES ('bread', 2.0), ('milk', 3.0), ('fish', 11.0);
    CREATE TABLE need (name, least) AS VALUES ('protein', 10.0), ('energy', 8.0);
    CREATE TABLE content (food, need, amount) AS VALUES
        ('bread', 'protein', 1.0), ('bread', 'energy', 2.0), ('milk', 'protein', 2.0), ('milk', 'energy', 1.0),
        ('fish', 'protein', 6.0);

    CREATE TABLE cols AS SELECT row_number() OVER (ORDER BY name) - 1 AS col, * FROM food;
    CREATE TABLE "rows" AS SELECT row_number() OVER (ORDER BY name) - 1 AS "row", * FROM need;
    COPY (SELECT col, price AS cost, 0 AS lower, NULL AS upper, name FROM cols) TO 'diet/cols/0.parquet';
    COPY (SELECT "row", least AS lower, NULL AS upper, name FROM "rows") TO 'diet/rows/0.parquet';
    COPY (
        SELECT "row", col, amount AS value FROM content JOIN cols c ON c.name = food JOIN "rows" r ON r.name = need
    ) TO 'diet/matrix/0.parquet' (ROW_GROUP_SIZE 500000);
""")
rows, cols = duckdb.sql("SELECT (SELECT count(*) FROM need), (SELECT count(*) FROM food)").fetchall()[0]
Path("diet/manifest.json").write_text(json.dumps({"format": "distlp", "version": 1, "rows": rows, "cols": cols}))

distlp.solve("diet", tol=1e-8, out="plan")
print(
    duckdb.sql("SELECT name, round(value, 3) FROM 'plan/primal/*.parquet' WHERE value > 1e-6 ORDER BY col").fetchall()
)
