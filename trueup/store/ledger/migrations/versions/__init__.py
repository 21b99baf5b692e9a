"""The revisions, named by the format version that each one reaches."""
