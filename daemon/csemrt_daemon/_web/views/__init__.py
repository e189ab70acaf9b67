"""The page's views, each with its data and its figures."""
