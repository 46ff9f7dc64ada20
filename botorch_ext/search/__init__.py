"""Only the names that pickles of version 0.2.0 look for here."""
