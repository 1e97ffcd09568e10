"""Infill criteria as pure array functions, and the search that maximises them."""
