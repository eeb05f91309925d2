"""A made-up fleet, in per unit."""

import numpy as np
from reports.units import BASE_MW

UNITS, HOURS = 20, 24
CAPACITY = np.linspace(200, 50, UNITS) / BASE_MW
# A unit's marginal cost is PRICE + SLOPE * output.
PRICE = np.linspace(1, 5, UNITS)
SLOPE = np.linspace(0.5, 2, UNITS)
