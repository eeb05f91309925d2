"""CSV files of load, solar, wind or weather. `hourly.read_profile` runs these steps:

table -> stamps (with times, zones and periods) -> series (with columns and values) -> clocks
"""
