"""Running replications and keeping their record. Internal, and free of torch."""

__all__: list[str] = []
