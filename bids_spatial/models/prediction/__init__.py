"""BSPM, the Bayesian spatial prediction model of Derado, Bowman and Zhang (2013)."""
