"""What to build, to meet a week of made-up demand from sun, gas and a battery. It needs linopy."""

import linopy
import numpy as np
import pandas as pd
import xarray as xr

from distlp.interfaces.linopy import solve

hour = pd.RangeIndex(7 * 24, name="hour")
daylight = xr.DataArray(-np.cos(2 * np.pi * hour / 24), [hour])
sun, demand = daylight.clip(0) * (0.7 + 0.3 * np.cos(hour.to_numpy() / 30)), 80 + 20 * daylight

model = linopy.Model()
panels, turbines, battery = (model.add_variables(0, name=name) for name in ("solar MW", "gas MW", "battery MWh"))
solar, gas, charging, stored = (model.add_variables(0, coords=[hour]) for _ in range(4))
discharging = 0.9 * charging + stored.roll(hour=1) - stored
model.add_constraints(solar - sun * panels <= 0)
model.add_constraints(gas - turbines <= 0)
model.add_constraints(stored - battery <= 0)
model.add_constraints(discharging >= 0)
balance = model.add_constraints(solar + gas + discharging - charging == demand)
model.add_objective(900 * panels + 1100 * turbines + 250 * battery + 90 * gas.sum())

solve(model, tol=1e-6)
print(model.termination_condition, f"at {model.objective.value / float(demand.sum()):.1f} per MWh")
for size in (panels, turbines, battery):
    print(f"{size.name}: {float(size.solution):.0f}")
print(f"prices run from {abs(float(balance.dual.min())):.0f} to {float(balance.dual.max()):.0f}")
