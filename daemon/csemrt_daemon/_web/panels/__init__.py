"""Figures and tables, as the browser draws them."""
