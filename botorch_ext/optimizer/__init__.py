"""Ask and tell, the budget, pending requests, and replay from a record."""
