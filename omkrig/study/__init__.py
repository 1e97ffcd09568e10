"""The loop that all drivers share, with its journal, runners and outcome."""
