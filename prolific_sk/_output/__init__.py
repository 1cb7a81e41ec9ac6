"""From a result's sections to text, JSON, tables and reports. It knows of no question."""
