"""The models work in per unit, and the reports in megawatts."""

BASE_MW = 100.0
