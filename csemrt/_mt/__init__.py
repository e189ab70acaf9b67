"""Subtract natural magnetotelluric (MT) noise, as reference stations record it.

After de la Kethulle de Ryhove & Maaø (2008). In the order of the work: `segments` keeps what is
needed of the recent past, `field` finds the sources that the references have in common, `leakage`
and `selector` decide which references to trust, `transfer` learns how each receiver sees the
sources, and `subtraction` takes them out of a stack.
"""
