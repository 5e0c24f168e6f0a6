"""The compiled CPU kernel: how it is found, and how it is called. Its source is in src/."""
