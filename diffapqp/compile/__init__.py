"""From a CVXPY problem to an APQP, once."""
