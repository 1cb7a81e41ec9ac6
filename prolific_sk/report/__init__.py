"""The printed result, JSON, tables and page. Each loops over sections, and names no question."""
