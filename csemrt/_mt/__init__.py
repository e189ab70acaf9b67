"""Subtract natural magnetotelluric (MT) noise, as reference stations record it.

After de la Kethulle de Ryhove & Maaø (2008). In the order of the work: `segments` keeps what is
needed of the recent past, `modes` finds the sources that the references have in common, `leakage`
and `selection` choose the usable references, and `transfer` fits each receiver's response to the
sources. `_engine.subtraction` then takes them out of a stack.
"""
