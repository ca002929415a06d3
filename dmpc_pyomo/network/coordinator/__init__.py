"""The coordinator's side of the network protocol: who has joined, whose turn it is, and the shares."""
