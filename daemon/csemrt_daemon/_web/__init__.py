"""The monitor: a read-only page, its JSON API, metrics, and the QC report.

``data`` turns what a `Source` holds into the API's answers, and ``panels`` turns those answers
into figures and tables. The browser only lays panels out, alike in the page and in the report.
"""
