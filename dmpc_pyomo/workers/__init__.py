"""Private: carries the coordinator's requests to subsystems in this process, in others, or on a Dask cluster."""

__all__: list[str] = []
