"""Seeing what a study did: the command line, the HTML report and its `plots`."""
