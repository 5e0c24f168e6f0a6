"""From a batch of problems to its results, on either back end."""
