"""The store's trueup.toml. `file` reads it."""
