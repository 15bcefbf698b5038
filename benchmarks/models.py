"""Write three large LPs of kinds that the solver was not tuned on, as datasets for `compare`.

python -m benchmarks.models FOLDER
"""

import argparse
from pathlib import Path

import numpy as np
import scipy.sparse as sp

import distlp


def power_network(buses: int = 20, hours: int = 2190) -> distlp.Problem:
    """Capacity expansion as PyPSA formulates it: Kirchhoff's laws, ramp limits, reservoirs and a carbon cap."""
    import pandas as pd
    import pypsa

    from distlp.interfaces.linopy import _problem_of

    rng, network, hour = np.random.default_rng(0), pypsa.Network(), np.arange(hours)[:, None]
    network.set_snapshots(pd.date_range("2030-01-01", periods=hours, freq="h"))
    names, share = pd.Index([f"bus {number}" for number in range(buses)]), hours / 8760

    def weather(days: float) -> np.ndarray:
        window = np.hanning(int(48 * days))
        noise = rng.normal(size=(hours + window.size - 1, buses)) + rng.normal(size=(hours + window.size - 1, 1))
        smooth = np.apply_along_axis(np.convolve, 0, noise, window, "valid")
        return smooth / smooth.std()

    def add(kind: str, carrier: str, **attributes: object) -> None:
        own = names + f" {carrier}"
        tables = {
            key: pd.DataFrame(each, network.snapshots, own) for key, each in attributes.items() if np.ndim(each) > 1
        }
        network.add(kind, own, bus=names, carrier=carrier, **attributes | tables)

    carriers = ["AC", "load", "wind", "solar", "gas", "coal", "shedding", "hydro", "battery"]
    network.add("Carrier", carriers, co2_emissions=[{"gas": 0.2, "coal": 0.34}.get(each, 0.0) for each in carriers])
    network.add("Bus", names, v_nom=380, carrier="AC")
    day, peak = np.sin(2 * np.pi * (hour - 6) / 24), rng.uniform(500, 6000, buses)
    add("Load", "load", p_set=(load := peak * (0.75 + 0.15 * day + 0.04 * weather(1))))
    grows = {"p_nom_extendable": True}
    add("Generator", "wind", p_max_pu=np.clip(0.3 + 0.22 * weather(2), 0, 1), capital_cost=1.2e5 * share, **grows)
    sun = np.clip(day * (0.6 + 0.15 * weather(1)), 0, 1)
    add("Generator", "solar", p_max_pu=sun, capital_cost=5e4 * share, marginal_cost=0.01, **grows)
    add("Generator", "gas", efficiency=0.5, capital_cost=6e4 * share, marginal_cost=rng.uniform(55, 70, buses), **grows)
    ramps = {"ramp_limit_up": 0.1, "ramp_limit_down": 0.1}
    add("Generator", "coal", p_nom=0.3 * peak, efficiency=0.38, marginal_cost=rng.uniform(25, 35, buses), **ramps)
    add("Generator", "shedding", p_nom=peak, marginal_cost=1e4)
    cyclic, inflow = {"cyclic_state_of_charge": True}, peak * np.clip(0.05 + 0.03 * weather(6), 0, None)
    add("StorageUnit", "hydro", p_nom=0.15 * peak, p_min_pu=0, max_hours=400, inflow=inflow, **cyclic)
    losses = {"efficiency_store": 0.95, "efficiency_dispatch": 0.95}
    add("StorageUnit", "battery", max_hours=4, capital_cost=7e4 * share, marginal_cost=0.1, **losses | cyclic | grows)
    tails = np.append(np.arange(buses), np.arange(0, buses, 2))
    heads = (tails + np.where(np.arange(tails.size) < buses, 1, 5)) % buses
    lines = {
        "bus0": names[tails],
        "bus1": names[heads],
        "x": rng.uniform(10, 60, tails.size),
        "r": 2.0,
        "carrier": "AC",
    }
    own = [f"line {number}" for number in range(tails.size)]
    network.add("Line", own, s_nom_min=1000, s_nom_extendable=True, capital_cost=3e4 * share, **lines)
    network.add("GlobalConstraint", "carbon", carrier_attribute="co2_emissions", sense="<=", constant=0.1 * load.sum())
    model = network.optimize.create_model()
    return _problem_of(model, model.matrices)


def two_stage(depots: int = 40, customers: int = 150, routes: int = 6, scenarios: int = 1200) -> distlp.Problem:
    """Stock the depots before demand is known. In each scenario, ship along a few routes or pay for what is lacking."""
    rng = np.random.default_rng(0)
    distances = np.linalg.norm(rng.random((customers, 1, 2)) - rng.random((depots, 2)), axis=2)
    nearest, arcs = np.argsort(distances)[:, :routes], np.arange(customers * routes)
    leaving = sp.coo_array((np.ones(arcs.size), (nearest.ravel(), arcs)), (depots, arcs.size))
    arriving = sp.kron(sp.eye_array(customers), np.ones((1, routes)))
    recourse = sp.block_array([[leaving, None], [arriving, sp.eye_array(customers)]])
    survival = np.where(rng.random((scenarios, depots)) < 0.05, rng.uniform(0, 0.5, (scenarios, depots)), 1.0)
    stock = sp.vstack([sp.diags_array(-each, shape=(depots + customers, depots)) for each in survival])
    demand = (
        rng.lognormal(4, 1, customers)
        * rng.lognormal(0, 0.3, (scenarios, 1))
        * rng.gamma(4, 0.25, (scenarios, customers))
    )
    shipping = np.append(40 * np.take_along_axis(distances, nearest, 1), rng.uniform(60, 200, customers)) / scenarios
    lower, upper = (np.hstack([np.full((scenarios, depots), each), demand]).ravel() for each in (-np.inf, 0.0))
    A = sp.hstack([stock, sp.kron(sp.eye_array(scenarios), recourse)])
    return distlp.Problem(np.append(rng.uniform(8, 14, depots), np.tile(shipping, scenarios)), A, lower, upper)


def denoising(side: int = 520) -> distlp.Problem:
    """The image nearest to a speckled one in absolute deviations plus total variation, each as two inequalities."""
    rng, (x, y) = np.random.default_rng(0), np.mgrid[:side, :side] / side
    image = sum(rng.uniform(-60, 60) * (np.hypot(x - a, y - b) < r / 4) for a, b, r in rng.random((40, 3))) + 90 * x
    seen = np.where(rng.random(x.shape) < 0.15, rng.uniform(0, 255, x.shape), 80 + image + rng.normal(0, 6, x.shape))
    step, eye = sp.eye_array(side - 1, side, k=1) - sp.eye_array(side - 1, side), sp.eye_array(side)
    terms = sp.vstack([sp.eye_array(side**2), sp.kron(step, eye), sp.kron(eye, step)])
    count = terms.shape[0]
    targets, weights = np.append(seen, np.zeros(count - side**2)), np.where(np.arange(count) < side**2, 1.0, 0.6)
    A = sp.block_array([[terms, -sp.eye_array(count)], [-terms, -sp.eye_array(count)]])
    is_pixel = np.arange(A.shape[1]) < side**2
    c, upper = np.append(np.zeros(side**2), weights), np.where(is_pixel, 255.0, np.inf)
    return distlp.Problem(c, A, row_upper=np.append(targets, -targets), col_upper=upper)


MODELS = {"pypsa": power_network, "two-stage": two_stage, "denoising": denoising}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--only", nargs="+", choices=MODELS, default=list(MODELS))
    arguments = parser.parse_args()
    for name in arguments.only:
        (problem := MODELS[name]()).write(arguments.folder / name)
        print(name, problem)


if __name__ == "__main__":
    main()
