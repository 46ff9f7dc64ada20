"""The problems, in suites. Stored runs rely on their names, definitions and seeding."""
