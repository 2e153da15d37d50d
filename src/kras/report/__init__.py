"""Plots, the HTML page, and the job that produces them."""
