"""The one batch axis: `vmap`, devices, chunks and branches."""
