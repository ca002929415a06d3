"""Private: one file a strategy, behind the protocol in `base`."""

__all__: list[str] = []
