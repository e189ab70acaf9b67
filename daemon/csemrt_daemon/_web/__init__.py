"""The monitor: a read-only page, its JSON API, metrics, and the QC report.

Each module of ``views`` turns what `PageData` holds into the API's answers, and those into panels
of figures and tables. The browser only lays panels out, alike in the page and in the report.
"""
