"""Subtract natural magnetotelluric (MT) noise, as reference stations record it.

After de la Kethulle de Ryhove & Maaø (2008). In the order of the work: `lessons` keeps what is
needed of the recent past, `field` finds the sources that the references have in common, `hearing`
and `panel` decide which references to trust, `transfer` learns how each receiver sees the
sources, and `subtraction` takes them out of a stack.
"""
