"""Moran's I of functional networks (Derado 2010, chapter 3), and a calibrated test of it."""
