"""The spatio-temporal group model of Derado et al. (2010), with calibrated tests."""
