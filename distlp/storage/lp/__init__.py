"""CPLEX LP format, and the dialects of Gurobi and of modelling tools: a streaming, compiled reader."""
