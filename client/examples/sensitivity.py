"""Which input drives the temperature in each part of a plate? `python sensitivity.py [PICTURE.png]`

The plate is held at the inlet's temperature on its left edge, has a heater near its lower right corner, and
loses heat to the air. The model is a formula, so that the whole study takes seconds.
"""

import sys

import numpy as np
from numpy.typing import NDArray
from scipy import stats

import fractile

Y, X = np.mgrid[0:1:60j, 0:2:120j]


def plate(inlet: float, air: float, cooling: float, heater: float) -> dict[str, NDArray[np.float64]]:
    from_inlet = np.exp(-cooling * X)
    from_heater = np.exp(-cooling * np.hypot(X - 1.5, Y - 0.3) ** 2 * 3) * (1 - from_inlet)
    return {"temperature": air + (inlet - air) * from_inlet + heater * from_heater}


def main(picture: str) -> None:
    inputs = {
        "inlet": stats.norm(400, 10),
        "air": stats.norm(290, 6),
        "cooling": stats.uniform(1.8, 1.2),
        "heater": stats.uniform(40, 50),
    }
    axes = {"x": {"start": 0.0, "stop": 2.0, "units": "m"}, "y": {"start": 0.0, "stop": 1.0, "units": "m"}}
    fields = {"temperature": {"units": "K", "dims": ["y", "x"], "coordinates": axes}}
    with fractile.propagate(plate, inputs, 500, fields=fields, sensitivity=True) as study:
        at_heater = study.sensitivity("temperature").sel(x=1.5, y=0.3, method="nearest", drop=True)
        print(at_heater[["first_order", "total_lower", "total", "total_upper"]].to_pandas().round(3))

        new = {"inlet": 410.0, "air": 285.0, "cooling": 2.0, "heater": 80.0}
        predicted, error = study.predict("temperature", new, return_error=True)
        missed = abs(predicted - plate(**new)["temperature"])
        print(
            f"The prediction misses a new run by up to {missed.max():.2f} K; it expected {error.max():.2f} K."
        )
        study.plot(statistic="total").savefig(picture, dpi=80)


if __name__ == "__main__":
    main(sys.argv[1] if len(sys.argv) > 1 else "sensitivity.png")
