"""The store's trueup.toml: `file` reads it, and each of its sections has a file here."""
