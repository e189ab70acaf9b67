"""Survey planning over a layered earth, after Connell & Key (2013).

Only ``forward`` uses empymod, and only when it is called.
"""
