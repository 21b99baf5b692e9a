"""The ways in which a store changes. Each is one event, made through `store.change.Change`."""
